"""Running the method on a source, and gathering what it found into a result."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from scorethin import _core
from scorethin._base.classes import columns_at, term_names
from scorethin._base.notes import Notes, in_order
from scorethin._base.types import Floats, Integers
from scorethin._data.columns import Columns, Data
from scorethin._inputs.per_column import read_per_column
from scorethin._inputs.source import Source
from scorethin._inputs.terms import read_margins
from scorethin._losses import Family
from scorethin._method.carriers import few_degrees_of_freedom
from scorethin._method.noise_law import NoiseLaw
from scorethin._method.penalty import Penalty, build_penalty
from scorethin._method.plan import resolve_method
from scorethin._method.predictors import check_predictors, for_all_predictors
from scorethin._method.prepare import standardize
from scorethin._method.refit import Refit
from scorethin._method.sandwich import Covariance
from scorethin._method.thinning import Thinning, score_thinning
from scorethin._results.model import Model
from scorethin._results.result import Result
from scorethin._tables.arrays import check_intercept_name


class Prepared(NamedTuple):
    data: Data
    family: Family
    penalty: Penalty
    notes: Notes


class OfColumns(NamedTuple):
    """What does not depend on the outcome."""

    columns: Columns
    penalty: Penalty
    notes: Notes


async def prepare(source: Source, shared: list[OfColumns] | None = None) -> Prepared:
    """Outcomes with the same X, rows and options may pass one list, which the first of them fills."""
    options, known = source.options, shared[0] if shared else None
    check_predictors(source.family, options)
    if intercept := options.intercept and source.family.has_intercept:
        check_intercept_name(source.names)
    per_column = read_per_column(options, source.names, source.terms, intercept)
    literal, columns = options.stabilize is False, known.columns if known else None
    data, family, remarks = await standardize(
        source.data, source.names, source.summary, source.family, intercept, literal, columns
    )
    if known is None or data.columns is not known.columns:
        known = OfColumns(data.columns, *await _penalty(source, data, *per_column))
        if shared == [] and data.summary is source.summary:
            shared.append(known)
    data, penalty = for_all_predictors(data, family, known.penalty)
    return Prepared(data, family, penalty, source.notes + remarks + known.notes)


async def _penalty(
    source: Source, data: Data, factors: Floats, groups: dict[str, list[int]]
) -> tuple[Penalty, Notes]:
    options = source.options
    factors[list(source.absorbed_columns)] = np.inf
    groups = {name: [j for j in own if j not in source.absorbed_columns] for name, own in groups.items()}
    penalty, notes = await build_penalty(data, factors, groups, options.standardize)
    margins = read_margins(source, penalty.allowed)
    if margins.of or options.l1_ratio < 1:
        penalty = replace(penalty, l1_ratio=options.l1_ratio, margins=margins.of)
    return penalty, notes + margins.notes


def recorded(source: Source, data: Data, law: NoiseLaw, positions: Integers) -> dict[str, Any]:
    """The fields of a result that do not depend on how its intervals were made."""
    family = law.pilot.family
    model = Model(
        candidates=source.names,
        named=source.named,
        terms=source.terms,
        encoder=source.encoder,
        positions=positions,
        center=data.columns.center[positions],
        scale=data.columns.scale[positions],
        outcome_center=float(family.center),
        offsets=source.offsets,
        labels=family.classes.labels,
        reference=family.classes.reference,
    )
    return {
        "family": family.name,
        "level": source.options.level,
        "noise_given": source.options.noise_given,
        "n_obs": data.summary.n_rows,
        "n_dropped": source.n_missing + source.n_weightless + source.n_idle,
        "absorbed": source.absorbed,
        "n_clusters": source.data.n_clusters or None,
        "n_passes": data.store.passes,
        "dispersion": float(law.dispersion),
        "shape": family.constants().get("shape"),
        "scale": family.constants().get("scale"),
        "event": source.event_label,
        "formula": source.formula,
        "options": dict(source.options.given),
        "version": _core.VERSION,
        "numpy_version": np.__version__,
        "_model": model,
    }


def _of_full_model(model: Model, data: Data, fit: Refit, covariance: Covariance) -> dict[str, Any]:
    """The table's intercept is already that at X = 0, and the fit of all columns predicts."""
    center, scale = data.columns.center[fit.positions], data.columns.scale[fit.positions]
    return {
        "inference": "conditional",
        "_model": replace(model, center=np.zeros_like(model.center)),
        "_full": (fit.positions, center, scale, fit.estimate),
        "_of_all": covariance.wald(fit.estimate),
    }


async def analyse(source: Source, shared: list[OfColumns] | None = None) -> Result:
    data, family, penalty, _ = prepared = await prepare(source, shared)
    return await as_result(source, prepared, await score_thinning(data, family, penalty, source.options))


async def as_result(source: Source, prepared: Prepared, found: Thinning) -> Result:
    (data, family, penalty, notes), options = prepared, source.options
    noise, curve, selection, inferred = found.draw
    law, columns, positions = noise.law, data.columns, selection.positions
    fit, df = inferred.fit, inferred.covariance.df
    if len(fit.positions) > len(positions):  # Only the table's terms matter.
        df = np.where(np.isin(fit.positions, positions), df, np.inf)
    notes += await few_degrees_of_freedom(data, law.pilot.family, fit, df, source.cluster_labels)
    chosen = set(positions.tolist())
    groups = {name: [j for j in own.tolist() if j in chosen] for name, own in penalty.groups.items()}
    kept = columns_at(positions[penalty.kept[positions]], columns.n_predictors)
    fields = recorded(source, data, law, positions)
    fields["inference"] = options.inference
    if options.target == "full":
        fields |= _of_full_model(fields["_model"], data, fit, inferred.covariance)
    return Result(
        **fields,
        seed=options.seed if options.gamma else None,
        lam=float(selection.lam),
        lam_rule=options.lam if isinstance(options.lam, str) else "given",
        gamma=options.gamma,
        method=resolve_method(options.method, family, data.store),
        target=options.target,
        variance=law.kind,
        cov_type=inferred.covariance.kind,
        stabilized=found.split.priors.stabilized,
        kept=tuple(term_names(kept[kept > 0].tolist(), columns.names)),
        notes=in_order(notes + found.notes),
        _inference=inferred.inference,
        _naive=inferred.naive,
        _groups={name: columns.names_at(own) for name, own in groups.items() if own},
        _curve=None if curve is None else curve._asdict(),
        _stability=None if found.stability is None else (found.stability.draws, found.stability.shares),
    )
