"""The service around `destripe_core`: settings, storage, publication, the Prefect flows and the command line.

Its public interface is the `agri-destripe` command and the deployments that it registers. These modules are not.
"""
