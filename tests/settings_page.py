"""Prints docs/settings.md from the models: `make docs`."""

import json

from agri_destripe.settings import Settings
from agri_destripe.settings.printing import as_toml
from destripe_core.methods import METHODS, find_method

INTRODUCTION = """# Settings

<!-- Written by `make docs` from the models. -->

Flags beat environment variables, which beat `./.env`, which beats the file given by `--config` or
`AGRI_DESTRIPE_CONFIG`. That file is TOML, or variables if its name ends in `.env`. A variable is `AGRI_DESTRIPE_` and
the key, with `__` between levels, as in `AGRI_DESTRIPE_GATE__ON_FAILURE`. An empty one counts as unset.

An unknown key is an error, found before any work starts. Files may be in any Unicode encoding, except that Prefect
needs `./.env` in UTF-8. Bands may be written `C09`, `c9` or `9`, and satellites `FY4B` or `fy-4b`.

## Choosing methods

The narrowest choice wins. One that names another method starts from that method's own defaults.

```toml
[defaults]                    # every infrared band
fallback = ["hmatv"]          # tried in turn if the gate refuses the result

[solar]                       # every solar band; "none" by default
method = "scanline"

[bands.C09]
method = "l1"
params = { lambda2 = 0.01 }
gate = { max_bias_kelvin = 0.05 }   # limits for this band alone

[bands.C07]
method = "none"

[platforms.FY4B.bands.C15]    # from C11 up, a number is a different band on each satellite
method = "hmatv"
```

[S3 buckets](buckets.md#settings-for-one-bucket) has the keys of a table under `[stores]`.

## Every setting, at its default
"""


def page():
    lines = [INTRODUCTION, f"```toml\n{as_toml(Settings())}```", "", "## Each method's `params`"]
    for name, summary in METHODS.items():
        lines += ["", f"### `{name}`", "", f"{summary}.", "", "| Parameter | Default | Meaning |", "|---|---|---|"]
        for key, field in find_method(name).parameters.model_fields.items():
            default = "unset" if field.default is None else json.dumps(field.default)
            lines.append(f"| `{key}` | {default} | {field.description} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(page(), end="")
