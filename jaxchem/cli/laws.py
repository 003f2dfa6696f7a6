"""The hard model that the options of `fit` describe."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..io.measurement import Measurement, name_and_unit
from ..models.acid_base import AcidBase
from ..models.equilibrium import Equilibrium
from ..models.mechanisms.mass_action import Kinetics
from ..models.mechanisms.reactions import parse
from ..models.model import Free, PhysicalModel
from .conditions import Column, Conditions, MeasuredSeries


class FittedLaw(NamedTuple):
    """An attribute of the model that is fitted."""

    parameter: str
    free: Free
    constants: Sequence[tuple[str, str] | None]  # a name and a meaning for each of its values


class Law(NamedTuple):
    model: PhysicalModel
    species: Sequence[str]
    parameter: str  # the model's attribute that is fitted
    constants: Sequence[tuple[str, str] | None]  # a name and a meaning for each of its values
    axis: tuple[np.ndarray, str]  # what the species are drawn along
    unit: str  # of its times or totals, as the files give it
    units: str  # a sentence on those of the results
    further: Sequence[FittedLaw] = ()  # beside the constants


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("acids, from pH").add_argument
    add("--pka", type=float, nargs="+", help="starting values, lowest first")
    add = parser.add_argument_group("equilibria, from totals").add_argument
    text = "in the table's columns, such as 'H + 2 G', or with a name 'OH: -H'; may be repeated"
    add("--complex", action="append", default=[], metavar="COMPOSITION", help=text)
    text = "a starting value for each complex (default: from the totals)"
    add("--log-beta", type=float, nargs="+", help=text)
    text = "the component whose NMR shifts these are (default: the host, if the unit is ppm or Hz)"
    add("--observed", metavar="NAME", help=text)
    text = "components whose stock solutions may be off, so that a factor is fitted for each"
    add("--stock", action="extend", nargs="+", default=[], metavar="NAME", help=text)
    add = parser.add_argument_group("kinetics, from times").add_argument
    text = "such as 'A + B -> C' or 'C <=> D'; may be repeated"
    add("--reaction", action="append", default=[], help=text)
    text = "starting values, two for a reversible step (default: from the times)"
    add("--rates", type=float, nargs="+", help=text)
    add(
        "--initial", action="extend", nargs="+", default=[], metavar="NAME=AMOUNT", help="at time 0"
    )
    text = "a known equilibrium constant for each reversible step, which then takes one rate"
    add("--constants", type=float, nargs="+", help=text)
    text = "fit when the reaction began, starting from this time (default: held at 0)"
    add("--time-zero", type=float, metavar="TIME", help=text)
    add = parser.add_argument_group("the fit").add_argument
    add_several = partial(add, action="extend", nargs="+", default=[])
    add_several("--hold", metavar="NAME", help="constants that keep their starting values")
    add_several("--silent", metavar="NAME", help="species that give no signal")
    add_several("--known", metavar="NAME=FILE", help="a species' spectrum at unit concentration")
    add("--nonnegative", action="store_true", help="hold the spectra at zero or above")
    add("--starts", type=int, help="how many to try (default: 8 if the first is not sound)")
    text = "keep only this range of channels, such as nm=300:500; may be repeated"
    add("--crop", action="append", default=[], metavar="AXIS=FROM:TO", help=text)


def laws_from(options: Namespace, experiments: Sequence[MeasuredSeries]) -> list[Law]:
    """One for each experiment. They share their constants, which start from the first one's."""
    builders = {"pka": _acid, "complex": _equilibrium, "reaction": _kinetics}
    if len(chosen := [name for name in builders if getattr(options, name)]) != 1:
        raise ValueError("fit needs one kind of model: --pka, --complex or --reaction")
    owners = dict.fromkeys(["log_beta", "observed", "stock"], "complex")
    owners |= dict.fromkeys(["rates", "initial", "constants", "time_zero"], "reaction")
    for name, owner in owners.items():
        if getattr(options, name) not in (None, []) and owner != chosen[0]:
            raise ValueError(f"--{name.replace('_', '-')} goes with --{owner}, not --{chosen[0]}")
    first, *others = experiments
    laws = [law := builders[chosen[0]](options, first)]
    for experiment in others:
        file = experiment.source.spectra
        try:
            own = builders[chosen[0]](options, experiment)
        except ValueError as error:
            raise ValueError(f"--also {file}: {error}") from None
        if own.unit != law.unit:
            raise ValueError(
                f"--also {file}: experiments share their constants, so they need one unit, not "
                f"{own.unit or 'none'} here and {law.unit or 'none'} in {first.source.spectra}"
            )
        start = {law.parameter: getattr(law.model, law.parameter)}
        laws.append(own._replace(model=own.model._replace(**start)))
    return laws


def place(name: str, names: Sequence[str], option: str) -> int:
    if name not in names:
        raise ValueError(
            f'{option} names "{name}", which is not one of {", ".join(filter(None, names))}'
        )
    return list(names).index(name)


def _along_rows(data: Measurement, table: Conditions | None, *names: str) -> Column:
    if table is not None:
        return table.column(*names, any_case=True)
    if data.axes[0] is None:
        raise ValueError(f"the spectra's file gives no {names[0]} for each: add a table of them")
    return Column(data.axes[0], data.units[0])


def _acid(options: Namespace, experiment: MeasuredSeries) -> Law:
    _, data, table = experiment
    ph, protons = _along_rows(data, table, "pH", "ph").values, len(options.pka)
    if table is None and not -3 < ph.min() <= ph.max() < 17:
        raise ValueError(f"the spectra run from {ph.min():g} to {ph.max():g}, no pH: add a table")
    has_total = table is not None and "total" in (name.casefold() for name, _ in table.titles())
    total = table.column("total", any_case=True) if table and has_total else None
    species = [f"{'H' * (n > 0)}{n if n > 1 else ''}A" for n in range(protons, -1, -1)]
    return Law(
        model=AcidBase(options.pka, ph, 1.0 if total is None else total.values),
        species=species,
        parameter="pka",
        constants=[
            (f"pKa{i + 1}", f"{species[i]} <=> {species[i + 1]} + H") for i in range(protons)
        ],
        axis=(ph, "pH"),
        unit="fractions" if total is None else total.unit,
        units="" if has_total else "With no column of totals, concentrations are fractions.",
    )


def _composition(text: str, columns: Sequence[str]) -> tuple[str, dict[str, int]]:
    """Of "HG2: H + 2 G", the name and how many of each component."""
    name, _, formula = text.rpartition(":")
    known = "|".join(map(re.escape, sorted(filter(None, columns), key=len, reverse=True)))
    term, counts, start = re.compile(rf"\s*([+-]?)\s*(\d*)\s*({known})\s*"), dict[str, int](), 0
    while start < len(formula) or not counts:
        if (match := term.match(formula, start)) is None or (counts and not match[1]):
            raise ValueError(
                f'--complex "{text}" cannot be read from "{formula[start:].strip()}": it must add '
                f"up columns of the table, which are {', '.join(columns)}"
            )
        counts[match[3]] = counts.get(match[3], 0) + int(match[1] + (match[2] or "1"))
        start = match.end()
    return name.strip() or "".join(f"{c}{n if n != 1 else ''}" for c, n in counts.items()), counts


def _equilibrium(options: Namespace, experiment: MeasuredSeries) -> Law:
    if (table := experiment.table) is None:
        raise ValueError("--complex needs a table of totals, with a column for each component")
    columns = [name for name, _ in table.titles()]
    names, counts = zip(*(_composition(text, columns) for text in options.complex), strict=True)
    components = list(dict.fromkeys(component for one in counts for component in one))
    if len({*components, *names}) < len(components) + len(names):
        raise ValueError("two species have one name: name a complex as in --complex 'HG: H + G'")
    totals, unit = table.totals(components)
    complexes = np.array([[one.get(component, 0) for component in components] for one in counts])
    if options.log_beta is None and complexes.min() < 0:
        raise ValueError("a complex with a negative count, such as hydroxide, needs --log-beta")
    # Constants at which about half is bound are the ones that a titration can measure.
    typical = np.log10(np.max(np.median(np.abs(totals), axis=0)) or 1)
    log_beta = options.log_beta or (1 - complexes.sum(axis=1)) * typical
    if len(log_beta) != len(names):
        raise ValueError(f"--log-beta has {len(log_beta)} values for {len(names)} complexes")
    titrant = int(np.argmax(np.ptp(totals, axis=0)))
    stoichiometry = np.vstack([np.eye(len(components)), complexes])
    log_beta, observed = np.r_[np.zeros(len(components)), log_beta], None
    if options.observed:
        observed = place(options.observed, components, "--observed")
    elif _holds_shifts(experiment.data):  # the host's total changes least
        observed = int(np.argmax(np.min(totals, axis=0) / np.max(np.abs(totals), axis=0)))
    shares = f" The signals follow the mole fractions of {components[observed or 0]}."
    loose = np.isin(
        range(len(components)), [place(n, components, "--stock") for n in options.stock]
    )
    factors = [(name, "stock factor") if name in options.stock else None for name in components]
    stocks = FittedLaw("stocks", Free(lower=0, within=np.where(loose, np.inf, 0)), factors)
    return Law(
        model=Equilibrium(stoichiometry, log_beta, totals, observed=observed),
        species=[*components, *names],
        parameter="log_beta",
        constants=[None] * len(components) + [(name, "log10 beta") for name in names],
        axis=(totals[:, titrant], f"total {components[titrant]}" + f" ({unit})" * bool(unit)),
        unit=unit,
        units=f"Constants are for concentrations in {unit or 'the units of the table'}."
        + shares * (observed is not None),
        further=[stocks] * bool(options.stock),
    )


def _holds_shifts(data: Measurement) -> bool:
    """By the unit of its values or of each column. An axis in ppm is that of a spectrum."""
    units = {name_and_unit(label)[1] for label in data.labels[1] or ()} - {""} or {data.unit}
    return {unit.casefold() for unit in units} <= {"ppm", "hz"}


def _kinetics(options: Namespace, experiment: MeasuredSeries) -> Law:
    source, data, table = experiment
    time, unit = _along_rows(data, table, "time", "t")
    amounts = (text.split("=") for text in (*options.initial, *source.initial))
    try:
        initial = {name: float(amount) for name, amount in amounts}
    except ValueError:
        raise ValueError("--initial must be NAME=AMOUNT, as in A=1e-3 B=2e-3") from None
    steps: list[tuple[str, int]] = []  # a meaning and an order
    for text, reaction in zip(options.reaction, map(parse, options.reaction), strict=True):
        steps += [(text, sum(reaction.reactants.values()))]
        if reaction.reversible and not options.constants:
            steps += [(f"{text}, backward", sum(reaction.products.values()))]
    if not initial and any(order > 1 for _, order in steps):
        raise ValueError("a step above first order needs --initial, as in A=1e-3 B=2e-3")
    initial = initial or dict.fromkeys(parse(options.reaction[0]).reactants, 1.0)
    # Each step a little slower than the one before, and all within the time that was measured.
    pace, most = 10 / (time.max() or 1), max(initial.values()) or 1
    guessed = [pace / 2**i / most ** (order - 1) for i, (_, order) in enumerate(steps)]
    known = {"constants": options.constants, "time_zero": options.time_zero or 0.0}
    model = Kinetics(options.reaction, options.rates or guessed, time, initial, **known)
    start = FittedLaw("time_zero", Free(), [("t0", "time zero")])
    return Law(
        model=model,
        species=model.species,
        parameter="rates",
        constants=[(f"k{i + 1}", meaning) for i, (meaning, _) in enumerate(steps)],
        axis=(time, "time" + f" ({unit})" * bool(unit)),
        unit=unit,
        units=f"Rates are per {unit or 'unit of time'}, and in the units of --initial.",
        further=[start] * (options.time_zero is not None),
    )
