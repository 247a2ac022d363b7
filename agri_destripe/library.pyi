# For type checkers, in a checkout. A wheel has the module itself here.
from flows.library import *  # noqa: F403
