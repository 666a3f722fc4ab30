"""The costly decisions, made between stretches of steps: audits, proofs, and changes of units.

Each is made through `backend.when`, so the same code runs on the host and inside a compiled solve.
"""

import math
from typing import NamedTuple

from feasibly.backends.arrays import Array, map_arrays
from feasibly.certificate import Proof
from feasibly.engine import scaling
from feasibly.engine.audit import Finding, examine
from feasibly.engine.loop import start_state
from feasibly.engine.prover import Occasion, Outcome, Prover
from feasibly.engine.verdict import AS_GIVEN, COMPROMISE, SCALED, Run, Signals, signals, start_watch
from feasibly.methods.base import Method
from feasibly.result import BROKEN, FEASIBLE, INFEASIBLE, MAX_ITER, RUNNING, STALLED
from feasibly.sets.abilities import Refinable, has
from feasibly.sets.problem import Lens, Problem

# A point that has run away has a large rounding error, which must not excuse more than this share of the start's scale.
_RUNAWAY = 1e-3
# A fall in s between two surveys that is too good to interrupt.
_BRISK = 1e-8
# The first survey at which slow progress is a reason for any costly remedy.
_PATIENCE = 64
# Matrices with so few rows and columns are cheap enough to measure before that.
_SMALL = 4096


class Course(NamedTuple):
    run: Run
    lens: Lens
    proof: Proof | None
    refined_at: Array | None = None  # the point that the lens's refinements are for


def _restarted(problem: Problem, method: Method, run: Run, old: Lens, new: Lens, stage: int) -> Run:
    """The method begun afresh at the same point, through another lens."""
    backend, seen = problem.backend, problem.through(new)
    state = start_state(seen, method, seen.inside(problem.through(old).outside(run.state.x)), run.state.passes)
    at, never = state.at, backend.full((), math.inf)
    agenda = run.agenda._replace(
        stage=0 * run.agenda.stage + stage, first_gap=at.gap, first_s=at.s, surveyed_s=at.s, audit_gap=never
    )
    return run._replace(state=state, watch=start_watch(seen, at)._replace(proved=run.watch.proved), agenda=agenda)


def _refined(problem: Problem, method: Method, run: Run, lens: Lens, x: Array) -> tuple[Run, Lens]:
    lens = lens._replace(refinements=scaling.refinements(problem, x))
    return run._replace(state=method._jump(problem.through(lens), run.state, run.state.x)), lens


class Reviewer:
    def __init__(self, problem: Problem, method: Method, prover: Prover) -> None:
        self.problem, self.method, self.prover, self.backend = problem, method, prover, problem.backend
        self._last: tuple[Lens | None, Problem] = None, problem
        self.sides = scaling.sides(problem) if method._rescales else 0
        self.rescales = self.sides > 0
        self.refines = problem.anywhere(any(has(family, Refinable) for family in problem.families))
        self.sharp = not problem.anywhere(not all(family._sharp for family in problem.families))

    def __call__(self, course: Course) -> Course:
        """Act on the run's signals. Afterwards it has ended, or none is left."""
        when, called = self.backend.when, self._signals(course)
        stuck_breach = course.run.agenda.stuck_breach
        if course.run.limits.tol is None:
            course = when(called.audit & (course.run.code != BROKEN), lambda c: self._audit(c, called), course)
        if not self.method._expects_conflict:
            course = when(self._wants_proof(course.run, called), lambda c: self._prove(c, called), course)
        # A stall is forgiven as long as each one finds the point much nearer to its tolerance than the last.
        forgiven = called.near & (course.run.agenda.stuck_breach < stuck_breach / 2) & self.refines
        course = when(called.stuck & forgiven, self._forgive, course)
        if self.rescales:
            course = when(course.run.code == RUNNING, lambda c: self._rescale(c, called), course)
        return course._replace(run=self._conclude(course, called))

    def seen(self, lens: Lens) -> Problem:
        """The problem through a lens. The last one is kept, as the lens seldom changes."""
        if self.backend.is_tracing():
            return self.problem.through(lens)
        if self._last[0] is not lens:
            self._last = lens, self.problem.through(lens)
        return self._last[1]

    def _signals(self, course: Course) -> Signals:
        return self.problem.compiled(signals)(self.seen(course.lens), self.method, course.run)

    def _point(self, course: Course) -> Array:
        return self.seen(course.lens).outside(course.run.state.x)

    def _audit(self, course: Course, called: Signals) -> Course:
        problem, backend, xp, run = self.problem, self.backend, self.backend.xp, course.run
        seen, at = self.seen(course.lens), run.state.at
        direct = self.sharp and course.lens.refinements is None and not backend.is_tracing()
        if direct and at.distance == 0 and not xp.any(at.d != 0):
            finding = Finding(self._point(course), at.distance, at.distance)  # the last pass found nothing to excuse
        else:
            finding = examine(problem, seen, run)
        overdue = ~(at.gap <= run.agenda.audit_gap)
        agenda = run.agenda._replace(
            audit_gap=xp.where(at.gap > 0, at.gap * backend.clip(1 / finding.breach, 1e-4, 0.3), -1.0),
            audit_at=run.iterations + xp.maximum(run.iterations // 4, 10),
            stuck_breach=xp.where(called.stuck, finding.breach, run.agenda.stuck_breach),
            tol=at.distance / finding.breach,
        )
        state = run.state._replace(passes=run.state.passes + finding.passes)
        course = course._replace(run=run._replace(state=state, agenda=agenda))
        course = backend.when(finding.breach <= 1, lambda c: self._accept(c, finding.x, finding.breach), course)
        if not self.refines:
            return course
        slow = (course.run.code == RUNNING) & called.near & (overdue | called.stuck)
        return backend.when(slow, self._refine, course)

    def _refine(self, course: Course) -> Course:
        x = self._point(course)
        run, lens = self.problem.compiled(_refined)(self.problem, self.method, course.run, course.lens, x)
        return Course(run, lens, course.proof, None if self.backend.is_tracing() else x)

    def _accept(self, course: Course, x: Array, breach: Array) -> Course:
        """End at x, which meets every set in its own terms, unless what else is asked of it fails."""
        problem, backend, xp, run = self.problem, self.backend, self.backend.xp, course.run
        at, passes = run.state.at, run.state.passes
        if any(part is not None for part in course.lens) or backend.is_traced(x) or xp.any(x != run.state.x):
            at, passes = problem.compiled(Problem.__call__)(problem, x), passes + 1
        met = (at.excess <= run.limits.rtol) & (at.distance <= _RUNAWAY * run.limits.scale)
        rounding = 4 * backend.eps(x.dtype) * xp.sqrt(at.xx)  # of measuring a distance
        tol = xp.maximum(xp.where(breach > 0, at.distance / breach, at.distance), rounding)

        def end(course: Course) -> Course:
            second = self.prover.overrule(x, at.distances)
            if second is not None and second[0]:
                return self._proved(course, second)
            state = run.state._replace(x=self.seen(course.lens).inside(x), at=at, passes=passes)
            agenda = run.agenda._replace(tol=tol)
            return course._replace(run=run._replace(state=state, agenda=agenda, code=0 * run.code + FEASIBLE))

        return backend.when(met, end, course)

    def _wants_proof(self, run: Run, called: Signals) -> Array:
        at, agenda = run.state.at, run.agenda
        slow = called.survey & (run.iterations >= _PATIENCE) & (at.s > agenda.surveyed_s / 4) & ~called.near
        last = called.stuck | (run.code == MAX_ITER) | (run.code == BROKEN)
        hopeless = last & (called.stuck | (run.iterations >= _PATIENCE)) & self.method._seeks_proof
        return (called.prove | slow | hopeless | (last & called.doubt)) & ~run.watch.proved & (run.code != FEASIBLE)

    def _prove(self, course: Course, called: Signals) -> Course:
        backend, run = self.backend, course.run
        last = called.stuck | (run.code != RUNNING)
        seen = self.problem.through(course.lens._replace(refinements=None))
        outcome = self.prover.prove(seen, self._point(course), Occasion(called.doubt, last, run.state.passes))
        state = run.state._replace(passes=run.state.passes + outcome[2])
        agenda = run.agenda._replace(prove_at=2 * run.iterations + 10)
        course = course._replace(run=run._replace(state=state, agenda=agenda))
        return backend.when(outcome[0], lambda c: self._proved(c, outcome), course)

    def reprove(self, course: Course) -> tuple[Array, Proof | None]:
        """Whether the current point gives a proof too, and that proof."""
        seen = self.problem.through(course.lens._replace(refinements=None))
        return self.prover.prove(seen, self._point(course), Occasion(True, True, course.run.state.passes))[:2]

    def _proved(self, course: Course, outcome: Outcome) -> Course:
        run = course.run
        return course._replace(
            run=run._replace(watch=run.watch._replace(proved=self.backend.read(outcome[0]))), proof=outcome[1]
        )

    def _forgive(self, course: Course) -> Course:
        run = course.run
        watch = start_watch(self.problem, run.state.at)._replace(proved=run.watch.proved)
        return course._replace(run=run._replace(watch=watch))

    def _restart(self, course: Course, lens: Lens, stage: int) -> Course:
        run = self.problem.compiled(_restarted)(self.problem, self.method, course.run, course.lens, lens, stage)
        return course._replace(run=run, lens=lens)

    def _rescale(self, course: Course, before: Signals) -> Course:
        problem, backend, xp, run = self.problem, self.backend, self.backend.xp, course.run
        called, stage, s, proved = self._signals(course), run.agenda.stage, run.state.at.s, run.watch.proved

        def balance(course: Course) -> Course:
            units, stretches = problem.compiled(scaling.balanced)(problem, self._point(course))
            lens = course.lens._replace(units=units, stretches=stretches)
            agenda = run.agenda._replace(stage=xp.where(late, SCALED, stage))  # even if it stays as it is
            course = course._replace(run=run._replace(agenda=agenda))
            pays = scaling.spread(problem, units) > xp.where(late, scaling.UNEVEN, 0 * s + scaling.VERY_UNEVEN)
            return backend.when(pays, lambda c: self._restart(c, lens, SCALED), course)

        def compromise(course: Course) -> Course:
            units, old = problem.compiled(scaling.preconditioned)(problem, self._point(course)), course.lens
            stretches = map_arrays(xp.ones_like, old.stretches) if backend.is_tracing() else None
            lens = old._replace(units=units, stretches=stretches)
            rescaled = old.units is not None and xp.any(old.units != 1)
            agenda = run.agenda._replace(stage=0 * stage + COMPROMISE, first_s=0 * s)
            course = course._replace(run=run._replace(agenda=agenda))
            needed = (scaling.spread(problem, units) > scaling.UNEVEN) | rescaled
            return backend.when(needed, lambda c: self._restart(c, lens, COMPROMISE), course)

        slow = (before.survey & (s > _BRISK * run.agenda.surveyed_s)) | called.stuck | before.prove
        late = called.stuck | before.prove | (run.iterations >= _PATIENCE)
        course = backend.when((stage == AS_GIVEN) & ~proved & slow & (late | (self.sides <= _SMALL)), balance, course)
        # The units that suit the compromise depend on which bounds are passed, so they are renewed while that pays.
        again = (called.settled | called.stuck) & (s < (1 - 1e-6) * run.agenda.first_s)
        given_up = called.stuck & ~called.near & (stage == SCALED)
        return backend.when(xp.where(stage == COMPROMISE, again, proved | given_up), compromise, course)

    def _conclude(self, course: Course, before: Signals) -> Run:
        xp, run, called = self.backend.xp, course.run, self._signals(course)
        over = called.settled | called.stuck | (run.code != RUNNING)
        code = xp.where((run.code == RUNNING) & called.stuck, STALLED, run.code)
        code = xp.where(over & run.watch.proved & (run.code != FEASIBLE), INFEASIBLE, code)
        agenda = run.agenda._replace(
            survey_at=xp.where(before.survey, 2 * run.iterations, run.agenda.survey_at),
            surveyed_s=xp.where(before.survey, run.state.at.s, run.agenda.surveyed_s),
        )
        return run._replace(code=code, agenda=agenda)
