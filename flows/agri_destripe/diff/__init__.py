"""What differs between two collections of one output. It only reads them."""
