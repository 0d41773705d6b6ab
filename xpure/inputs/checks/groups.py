"""What groups of splits must have in common to be coadded, or to give their own noise."""

import logging
import math
from collections.abc import Mapping

from xpure import limits
from xpure.config.schema import Config
from xpure.digest import digest
from xpure.errors import InputError
from xpure.names import tracers_of
from xpure.records.survey import SurveyMap

log = logging.getLogger(__name__)


def _check_from_splits(config: Config, name: str) -> None:
    """Check that a map whose noise is `from_splits` is in one group that can measure it."""
    settings, groups = config.maps[name], config.groups_of(name)
    if settings.simulated_noise and settings.simulated_noise.from_splits:
        raise InputError(
            f"`maps.{name}.simulated_noise` cannot be from_splits. Move it to `noise`."
        )
    if settings.noise is None or not settings.noise.from_splits:
        return
    key = f"`maps.{name}.noise` is from_splits"
    if len(groups) != 1:
        raise InputError(
            f"{key}, but the map is in {len(groups)} groups of `splits`. Put it in one."
        )
    if settings.file is None or settings.add_noise or settings.premultiplied:
        raise InputError(
            f"{key}, which needs a `file` that holds the plain map with its noise. Give one, or "
            "give a noise model."
        )
    for other in config.splits[groups[0]]:
        noise = config.maps[other].noise
        if noise is None or not noise.from_splits:
            raise InputError(f"{key}, but not that of `{other}`. Set it for all of `{groups[0]}`.")
        # Polarisation takes `hits` where it has none of its own.
        if not noise.hits and (
            settings.noise.hits
            or (settings.noise.polarisation_hits and not noise.polarisation_hits)
        ):
            raise InputError(
                f"{key} with hits, but that of `{other}` lacks them. Give them for all of "
                f"`{groups[0]}`, or for none."
            )


def _check_independent(config: Config, group: str) -> None:
    """Refuse splits of a group that take their noise from the same file."""
    owners: dict[object, str] = {}
    for name in config.splits[group]:
        settings = config.maps[name]
        for key, source in (
            ("file", None if settings.add_noise else settings.file),
            ("simulations", settings.simulations),
            ("noise.simulations", settings.noise.simulations if settings.noise else None),
        ):
            first = owners.setdefault((key, source, settings.columns, settings.extension), name)
            if source and first != name:
                raise InputError(
                    f"`maps.{first}` and `maps.{name}` have the same `{key}`, so the cross-spectra "
                    f"of `{group}` would hold its noise. Give each split its own."
                )


def check_group_settings(config: Config) -> None:
    """Check the groups of splits, as far as the config alone allows."""
    if config.pairs == "coadds" and not config.splits:
        raise InputError("`pairs: coadds` needs groups of maps. Add `splits`, or remove the key.")
    count = len(tracers_of(config.maps, config.coadded))
    if count > limits.TRACERS:
        raise InputError(
            f"`maps` would give all pairs of {count} maps or groups; the limit is "
            f"{limits.TRACERS}. Group them in `splits`, and set `pairs: coadds`."
        )
    for name in config.maps:
        _check_from_splits(config, name)
        if config.coadded and len(groups := config.groups_of(name)) > 1:
            raise InputError(
                f"`{name}` is in the groups `{groups[0]}` and `{groups[1]}`, so with `pairs: "
                "coadds` their cross-spectra would hold its noise. Keep it in one."
            )
    for group, members in config.coadded.items():
        if len({config.maps[name].file is None for name in members}) > 1:
            raise InputError(f"only some splits of `{group}` have a `file`. Give one for each.")
    for group in config.splits:
        _check_independent(config, group)


def takes_all_differences(config: Config) -> bool:
    """Say whether every two splits of a group are set against each other, or only neighbours."""
    count = sum(math.comb(len(members), 2) for members in config.splits.values())
    if count <= limits.DIFFERENCES or config.split_differences == "neighbours":
        return config.split_differences != "neighbours"
    problem = f"the splits have {count} differences, and the limit is {limits.DIFFERENCES}"
    if config.split_differences == "all":
        raise InputError(f"{problem}. Set `split_differences: neighbours`.")
    log.info("%s: each split is tested against the next alone", problem)
    return False


def check_coadds(config: Config, maps: Mapping[str, SurveyMap]) -> None:
    """Refuse to coadd splits that see the components of the sky differently."""
    for group, members in config.coadded.items():
        skies = {
            digest(entry.channel.response.scales, vars(entry.bandpass) if entry.bandpass else None)
            for entry in (maps[name] for name in members)
        }
        if len(skies) > 1:
            raise InputError(
                f"the splits of `{group}` differ in `frequency_ghz`, `bandpass` or the `scale` of "
                "a component, so they are not one sky. Make them equal, or use `pairs: all`."
            )
