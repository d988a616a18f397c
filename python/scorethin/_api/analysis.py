"""Running the method on a source, and gathering what it found into a result."""

from scorethin import _core
from scorethin._base.notes import in_order
from scorethin._inputs.source import Source
from scorethin._losses import Huber, NegativeBinomial
from scorethin._method.problem import Problem, prepare
from scorethin._method.thinning import infer, naive_inference, score_thinning
from scorethin._results.model import Model
from scorethin._results.result import Result


def problem_of(source: Source) -> Problem:
    notes = in_order(source.notes)
    return prepare(
        source.data, source.names, source.terms, source.family, source.options, notes, source.summary
    )


def analyse(source: Source, problem: Problem | None = None) -> Result:
    found = score_thinning(problem or problem_of(source))
    problem, options, positions = found.problem, source.options, found.fit.positions
    family, columns, curve = problem.family, problem.columns, found.selection.curve
    inference = infer(found)
    model = Model(
        candidates=source.names,
        named=source.named,
        terms=source.terms,
        encoder=source.encoder,
        positions=positions,
        center=columns.center[positions],
        scale=columns.scale[positions],
        outcome_center=float(family.center),
        offsets=source.offsets,
    )
    chosen = set(positions.tolist())
    groups = {name: [j for j in own.tolist() if j in chosen] for name, own in problem.penalty.groups.items()}
    return Result(
        family=family.name,
        seed=options.seed,
        lam=float(found.selection.lam),
        lam_rule=options.lam if isinstance(options.lam, str) else "given",
        gamma=options.gamma,
        level=options.level,
        method=found.method,
        inference=options.inference,
        variance=found.noise.law.kind,
        cov_type=found.covariance.kind,
        stabilized=problem.stabilized,
        noise_given=options.noise_given,
        n_obs=problem.summary.n_rows,
        n_dropped=source.n_missing + source.n_weightless,
        n_clusters=problem.data.n_clusters or None,
        n_passes=problem.data.passes,
        dispersion=float(found.noise.law.dispersion),
        shape=float(family.parameter) if isinstance(family, NegativeBinomial) else None,
        scale=float(family.parameter) if isinstance(family, Huber) else None,
        event=source.event_label,
        formula=source.formula,
        options=dict(options.given),
        kept=tuple(columns.names_at(j for j in positions[problem.penalty.kept[positions]] if j)),
        notes=problem.notes,
        version=_core.VERSION,
        _model=model,
        _inference=inference,
        _naive=naive_inference(found),
        _groups={name: columns.names_at(own) for name, own in groups.items() if own},
        _curve=None if curve is None else curve._asdict(),
    )
