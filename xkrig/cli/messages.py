"""Rewrite the library's messages, whose advice is in Python, in terms of command-line flags."""

import re

# The arguments that have a flag of the same name.
_SAME_NAME = (
    "x y vertical crs time station missing encoding separator decimal sheet neighbors duplicates drift mean mask fixed "
    "directions bins bounds spacing shape levels block method model folds lag tolerance bandwidth estimator anisotropy "
    "radius smooth diagnostics resume refit error_variance filter_nugget max_lag lag_tolerance transform limits "
    "local_variance quantiles thresholds"
)
_ARGUMENTS = {name: "--" + name.replace("_", "-") for name in _SAME_NAME.split()} | {"variables": "--var"}
# Pairs of a pattern and its replacement, applied in order.
_REMEDIES = (
    (r"\.krig\.locate\(x=([^,]*), y=([^,)]*), crs=([^)]*)\)", r"--x \1 --y \2 --crs \3"),
    (r"\.krig\.locate\(x=([^,]*), y=([^)]*)\)", r"--x \1 --y \2"),
    (r"\.krig\.locate\((\w+)=\.\.\.\)", r"--\1"),
    (r"\.krig\.locate\((\w+)=([^)]*)\)", r"--\1 \2"),
    (r" If they are variables of a Dataset, call .*", ""),
    (r"xkrig\.grid\(levels=\.\.\.\)", "give the grid's --levels"),
    (r"pass that CRS to xkrig\.grid", "give --grid-crs"),
    (r"xkrig\.grid(\(\.\.\.\))?", "--spacing or --shape"),
    (r"drop them with \.where\(\.\.\., drop=True\)", "name them with --missing=VALUE"),
    (r"mask it with \.where\(lambda v: v != ([^)]*)\)", r"give --missing=\1"),
    (r"Mask them with \.where\(np\.isfinite\)", "Remove them from the file"),
    (r"Add it with \.assign_coords.*", "Check the name, or give a raster file. --drift COLUMN=FILE pairs the two."),
    (r'Open the file with decode_coords="all".*', "Give it with --crs."),
    (r"Fit one with ds\.krig\.variogram\(\)\.krig\.fit\(\)", "Fit one with 'xkrig fit'"),
    (r"(?:ds|da)?\.krig\.(variogram|fit|predict|fill|maf)\((?:\.\.\.)?\)", r"'xkrig \1'"),
    (r"\bdayfirst=True or dayfirst=False", "--dayfirst or --no-dayfirst"),
    (r"\bmissing=\[\]", "--missing with no value"),
    (r"\bmissing=\[([^\]]*)\]", r"--missing=\1"),
    (r"\btime=\[\]", "--time none"),
    (r"\btime=\[([^\]]*)\]", lambda match: "--time " + re.sub(r"['\" ]", "", match[1])),
    (r"xkrig\.BoxCox\(([\d.]+)\)", r"box_cox:\1"),
    (r"a BoxCox with a shift", "box_cox:POWER,SHIFT"),
    (r"^transform, unless None or a BoxCox,", "transform, unless none or auto,"),
    (r'Choose with model = da\.krig\.fit\(transform="auto"\).*', "'xkrig fit --transform auto' prints one to give."),
    (r"\btransform=None", "--transform none"),
    (r"functional=\w+\(height=0\)", "--height 0"),
    (r"functional= is for a gravity model.*", "--observed is for a gravity model. Give --first-degree too."),
    (r"functional= needs a model.*", "--observed needs a gravity --model. Make one with 'xkrig fit --first-degree'."),
    (r" (and|or) biased=(True)?", ""),
    (r"(?<=Raise )max_samples|(?<=Lower )max_samples", "--neighbors"),
)
_NAMES = "|".join(_ARGUMENTS)
# Matches an argument with its equals sign, unless it is a parameter within a printed model.
_WITH_VALUE = re.compile(rf"(?<![\w(-])(?<!\d, )({_NAMES})=(True\b|(?=[\"'\d]))?")
# Matches an argument with no equals sign, if it opens the message or has an underscore in its name.
_BARE = re.compile(
    rf"^({_NAMES})(?= must | names |, unless|:)|"
    r"(?<![\w'-])(error_variance|filter_nugget|max_lag|lag_tolerance|local_variance)\b"
)


def rewrite_with_flags(message: object) -> str:
    """Put a message on one line, with flags in place of Python's arguments and calls."""
    text = " ".join(str(message).split())
    for pattern, replacement in _REMEDIES:
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    text = _WITH_VALUE.sub(lambda match: _ARGUMENTS[match[1]] + (" " if match[2] == "" else ""), text)
    return _BARE.sub(lambda match: _ARGUMENTS[match[1] or match[2]], text)
