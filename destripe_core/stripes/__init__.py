"""Measuring stripes. Everything here but `ripple` works on means over blocks of columns, indexed [block, row]."""
