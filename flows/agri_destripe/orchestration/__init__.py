"""Everything that needs Prefect. Nothing outside this package imports it."""

from dotenv import dotenv_values

from ..settings import SettingsError

try:
    dotenv_values(".env")
except UnicodeDecodeError:
    raise SettingsError("Prefect reads ./.env too: save it as UTF-8, or rename it and pass it to --config") from None
