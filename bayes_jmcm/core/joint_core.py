"""The pieces of a joint model, and its point estimates before they are wrapped as results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayes_jmcm.arrays import Data, Floats
from bayes_jmcm.compiled.notice import explaining_compilation
from bayes_jmcm.core.additions import InPyMC
from bayes_jmcm.core.base import Core
from bayes_jmcm.core.refusals import combine, refuse_flat_covariance
from bayes_jmcm.core.separation import refuse_separation
from bayes_jmcm.covariance import Covariance, as_parametrization
from bayes_jmcm.covariance.acd import ACD
from bayes_jmcm.covariance.hpc import HPC
from bayes_jmcm.covariance.mac import MAC
from bayes_jmcm.covariance.mcd import MCD
from bayes_jmcm.covariance.pac import PAC
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.formula.parser import Formula, parse_formula
from bayes_jmcm.design.model import checks
from bayes_jmcm.design.model.groupings import Clusters
from bayes_jmcm.design.model.joint_design import PART_NAMES, JointDesign
from bayes_jmcm.design.model.response import Ranks
from bayes_jmcm.design.study.schedule import Times
from bayes_jmcm.design.study.study import ROW, Study
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import FormulaError, check_choice
from bayes_jmcm.families import as_family
from bayes_jmcm.families.base import Family
from bayes_jmcm.families.copula import Copula
from bayes_jmcm.inference import point, reml
from bayes_jmcm.inference.direct import Variable
from bayes_jmcm.inference.mode import Mode
from bayes_jmcm.inference.restarts import Restarts, count_starts
from bayes_jmcm.inference.start import Start
from bayes_jmcm.inference.target import Target
from bayes_jmcm.likelihood.engine import Engine
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.parameters.layout import Layout
from bayes_jmcm.parameters.tails import Tails
from bayes_jmcm.priors.joint_prior import JointPrior, by_name, nu_prior, shrunk_terms
from bayes_jmcm.priors.marginal import FlatNu, Marginal
from bayes_jmcm.priors.specs import Priors, PriorSpec
from bayes_jmcm.threads import PYTENSOR


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `JointModel`."""

    degrees: tuple[int, ...] | None
    covariance: Covariance
    family: str | Family
    link: str | None
    priors: Priors | None
    max_lag: float | None
    missing: str
    schedule: Times | None
    engine: str
    nugget: bool = False
    weights: str | None = None


@dataclass(frozen=True, eq=False)
class JointCore(Core):
    """A joint model's design, covariance, family, parameters, priors and likelihood engine.

    Attributes
    ----------
    options : Options
        The options that would build this model again, with the defaults resolved.
    priors : dict
        The priors that the user gave, by block.
    prior, nu
        The prior on the coordinates, and nu's value or its prior. nu is the t family's degrees of
        freedom, and is infinite under any other family.
    process, engine, start
        The model's distribution in NumPy, its likelihood, and the default start of a fit.
    """

    options: Options
    design: JointDesign
    parametrization: SerialCovariance
    family: Family
    link: str
    layout: Layout
    process: Process
    engine: Engine
    start: Start
    priors: dict[str, PriorSpec]
    prior: JointPrior
    nu: float | Marginal

    @classmethod
    def build(cls, formula: str | Formula, data: Data, options: Options) -> Self:
        """Check the options, and build the design, the parameters, the priors and the engine."""
        parametrization, family = as_parametrization(options.covariance), as_family(options.family)
        link = family.links[0] if options.link is None else options.link
        infers_schedule = options.schedule is None
        check_choice("link", link, family.links)
        check_choice("missing", options.missing, ("drop", "marginalize"))
        marginalize = options.missing == "marginalize"
        formula = family.completed(parse_formula(formula, PART_NAMES))
        if parametrization.has_implied_terms:
            formula = replace(formula, has_implied_time_terms=True)
        shrunk = shrunk_terms(options.priors)
        design = JointDesign.build(
            formula,
            data,
            options.degrees,
            options.max_lag,
            marginalize,
            options.schedule,
            shrunk,
            options.weights,
            family.response,
            parametrization.needs_missed_variances,
        )
        design, parametrization = combine(
            design, parametrization, options.nugget, family, link, shrunk.get("lambda", ())
        )
        checks.report_schedule(design, infers_schedule, not parametrization.is_structure)
        checks.report_max_lag(
            design,
            parametrization.name,
            is_autoregression=isinstance(parametrization, PAC | MCD),
            is_banded=isinstance(parametrization, HPC | ACD | MAC),
        )
        checks.report_levels_of_lag(design, is_pac=isinstance(parametrization, PAC))
        if isinstance(parametrization, HPC):
            design.study.notes.extend(checks.describe_one_angle(design))
        layout = Layout(tuple(family.blocks(design, parametrization, link)), Tails.of(family.nu))
        if not family.is_discrete:
            checks.check_variation(design)
        priors = by_name(options.priors, layout.prior_names)
        if parametrization.needs_priors:
            refuse_flat_covariance(priors)
        resolved = replace(
            options,
            degrees=design.degrees,
            covariance=parametrization,
            family=family,
            link=link,
            priors=priors,
            max_lag=design.study.pairs.max_lag,
            schedule=None if infers_schedule else design.study.schedule.argument,
        )
        core = cls(
            options=resolved,
            design=design,
            parametrization=parametrization,
            family=family,
            link=link,
            layout=layout,
            process=family.process(design, parametrization, link),
            engine=family.engine(options.engine, design, parametrization, link),
            start=Start.of(layout, design, parametrization),
            priors=priors,
            prior=JointPrior.flat(layout.size),
            nu=nu_prior(priors.get("nu")) if family.nu is None else float(family.nu),
        )
        # A prior on a marginal mean needs the rest of the model, to find its reference grid.
        return replace(core, prior=core.joint_prior(priors))

    @property
    def study(self) -> Study:
        return self.design.study

    @property
    def parts(self) -> dict[str, Part]:
        return self.design.parts

    @property
    def clusters(self) -> Clusters:
        return self.design.clusters

    @property
    def usual_scale(self) -> str:
        return "link" if self.family.is_discrete else "response"

    @property
    def mean_label(self) -> str:
        return self.design.coding.mean_label

    @property
    def normal_constants(self) -> int:
        """The number of 2 pi constants in the log-likelihood."""
        return 0 if self.family.is_discrete else len(self.design.response)

    def refuse_discrete(self, job: str, instead: str) -> None:
        """Refuse a `job` under a discrete family, with the advice `instead`."""
        if self.family.is_discrete:
            raise ValueError(
                f"{job} is for continuous responses, and not the {self.family} family. {instead}"
            )

    @property
    def is_normal_linear(self) -> bool:
        return self.family.is_normal and self.link == "identity"

    @property
    def needs_priors(self) -> bool:
        """Whether some of the model's terms are determined only by their priors."""
        is_aliased = not all(part.is_seen.all() for part in self.parts.values())
        has_learned_scales = self.has_smooths or bool(self.design.effects_in_mean)
        return has_learned_scales or is_aliased or self.parametrization.needs_priors

    @property
    def has_reml(self) -> bool:
        """Whether REML, and so Kenward-Roger, is open to this model."""
        return self.is_normal_linear and not self.needs_priors

    @property
    def has_proper_prior(self) -> bool:
        """Whether no parameter has a flat prior, so that the prior can be drawn from."""
        return self.prior.is_proper and not isinstance(self.nu, FlatNu)

    @property
    def description(self) -> str:
        settings = [f"{self.parametrization.name} covariance", str(self.family)]
        if self.family.is_discrete:
            settings[0] = f"{self.parametrization.name} latent correlation"
        elif checks.is_unstructured(self.design):
            settings[0] += " (unstructured)"
        if isinstance(coding := self.design.coding, Ranks):
            settings[1] += f" ({' < '.join(coding.names)})"
        if self.study.formula.trials is not None:
            settings[1] += f" (out of {self.study.formula.trials})"
        if self.design.has_nugget:
            settings.append("with a nugget")
        if self.options.weights is not None:
            settings.append(f"weights {self.options.weights}")
        if any(self.design.degrees):
            settings.append(f"degrees {self.design.degrees}")
        if self.link != "identity":
            settings.append(f"{self.link} link")
        return ", ".join(settings) + self.study.pairs.band_description

    @explaining_compilation()
    def estimate(
        self,
        method: str,
        weights: Floats | None = None,
        near: Floats | None = None,
        *,
        start: Mapping[str, object] | None = None,
        starts: int | None = None,
    ) -> point.Estimate:
        """Return the ``"mle"``, ``"reml"`` or ``"map"`` estimate.

        Each subject counts `weights` times. The search starts from the parameter vector `near`, or
        from the user's `start`, which is shaped like a result's `params`. `starts` is the number of
        extra starts.
        """
        if method == "reml" and not self.is_normal_linear:
            raise ValueError("REML needs the normal family and the identity link.")
        if method != "map":
            self._refuse_penalised()
        if method != "map" or self.priors.get("beta") == "flat":
            self._refuse_separation(weights)
        first = self.start
        if start is not None:
            first = first.given(start, self.layout)
        elif near is not None:
            first = first.at(self.layout.coordinates(near), float(self.layout.nu(near)))
        count = count_starts(starts, self.design, first.is_close or self.family.is_discrete)
        restarts = Restarts(count, self.start, tries_centre=first.is_close)
        total = self.engine.total(weights)
        if method == "reml":
            log_det = np.linalg.slogdet(self.design.mean.to_terms)[1]
            restricted = self.engine.restricted(weights)
            curvature = self.engine.restricted_curvature() if weights is None else None
            optimum = reml.estimate(total, restricted, curvature, first, log_det, restarts)
        elif method == "map":
            prior = self.prior.transformed(for_sampler=False)
            optimum = point.estimate(total, prior, self.nu, first, restarts)
        else:
            nu = self.nu if isinstance(self.nu, float) else FlatNu()
            optimum = point.estimate(total, JointPrior.flat(self.layout.size), nu, first, restarts)
        return optimum if optimum.failure else self._settled(optimum)

    def _settled(self, fit: point.Estimate) -> point.Estimate:
        """Return the fit with its variance components' signs fixed and near-zeros set to 0."""
        layout, errors = self.layout, np.linalg.norm(fit.root, axis=1)
        point, spans = layout.canonical(fit.parameters), layout.spans
        blocks = [b.settled(point[spans[b.name]], errors[spans[b.name]]) for b in layout]
        # Where a coordinate changes sign, so must its row of the covariance's root.
        signs = np.where(np.signbit(point) == np.signbit(fit.parameters), 1, -1)[:, None]
        flat = None if fit.flat is None else signs * fit.flat
        return replace(fit, parameters=np.concatenate(blocks), root=signs * fit.root, flat=flat)

    def _refuse_separation(self, weights: Floats | None = None) -> None:
        """Raise an error if discrete responses are separated. A mean with smooths is not tested."""
        if isinstance(self.family, Copula) and not self.mean.curves:
            refuse_separation(self.design, self.family, weights)

    def _refuse_penalised(self) -> None:
        """Raise an error if the model has terms that only a prior can determine."""
        if self.parametrization.needs_priors:
            raise FormulaError(
                'covariance="flexible" has more sources of variance than most data can tell apart, '
                "and relies on priors, which maximum likelihood ignores. Use sample or fit_map, or "
                "another covariance."
            )
        if self.design.effects_in_mean:
            raise FormulaError(
                f"Under {self.family.why_groupings_stay(self.link)}, the effects of "
                f"{self.design.effects_in_mean[0].group} can't be integrated out, so there is no "
                "likelihood to maximise. Use sample or fit_map, or a fixed effect."
            )
        for part in self.parts.values():
            if part.curves:
                raise FormulaError(
                    f"{part.curves[0].name} learns its smoothness through a prior, which maximum "
                    "likelihood ignores. Use fit_map or sample, or ns() for a regression spline."
                )
            if not part.is_seen.all():
                raise FormulaError(
                    f"Some terms of the {part.name} part are collinear. Only their priors tell "
                    "them apart, and maximum likelihood ignores priors. Use fit_map or sample."
                )

    @cached_property
    def sampling_mode(self) -> Mode:
        """The posterior mode at which the sampler is centred and whitened."""
        if self.priors.get("beta") == "flat":
            self._refuse_separation()
        total = self.engine.for_sampling.total()
        restarts = Restarts(count_starts(None, self.design, self.family.is_discrete), self.start)
        prior = self.prior.transformed(for_sampler=True).without_mixtures()
        return point.sampling_mode(total, prior, self.nu, restarts)

    def _sampling_mode_near(self, prior: JointPrior, mode: Mode) -> Mode:
        """Return the mode under another `prior` that is nearest to `mode`."""
        start = point.start_at(mode, prior, self.nu, self.start)
        return point.joint_mode(
            self.engine.for_sampling.total(), prior, self.nu, start, jacobian=True
        )

    def target(self, in_pymc: Callable[[], InPyMC], is_extended: bool) -> Target:
        """Return the posterior to sample. An extended model is always sampled through PyMC.

        `in_pymc` returns the PyMC model, and `is_extended` says that the user has added to it.
        """
        study, engine = self.study, self.engine.for_sampling
        rows = np.sort(study.visits.position[study.observed])
        return Target(
            self.layout,
            self.prior.transformed(for_sampler=True),
            self.nu,
            lambda: self.sampling_mode,
            self._sampling_mode_near,
            (lambda: None) if is_extended else engine.native,
            lambda: (in_pymc().model, in_pymc().start),
            {"response": Variable(self.design.response[study.input_order], ROW, rows)},
            orthogonal_size=0 if self.family.is_discrete else engine.design.mean.size,
        )

    @explaining_compilation()
    def in_pymc(self) -> InPyMC:
        """A new PyMC model."""
        from bayes_jmcm.pymc_models.joint_model import build

        engine, mode = self.engine.for_sampling, self.sampling_mode
        prior = self.prior.transformed(for_sampler=True)
        with PYTENSOR:
            model, start = build(self.layout, engine, self.process, prior, self.nu, mode)
        return InPyMC(model, start, frozenset(model.named_vars))
