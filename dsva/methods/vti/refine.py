"""Velocity and eta together, by differential semblance over all gathers."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from dsva.inversion.descent import Descent
from dsva.methods.vti import tuning
from dsva.velocity.anisotropy import Layers, VtiModel
from dsva.velocity.dix import eta_roughness
from dsva.velocity.rms_kernel import Doubles


@dataclass
class JointDescent(Descent[VtiModel]):
    """The variables are log interval velocity, then interval eta less its prior. Where eta is held,
    its variable has no effect."""

    prior: Doubles = field(kw_only=True)
    eta_limits: tuple[float, float] = field(kw_only=True)
    farthest: Doubles = field(kw_only=True)
    """The farthest live offset on the nodes, in m."""

    def variables(self, model: VtiModel) -> Doubles:
        return np.dstack([super().variables(model), model.eta_interval - self.prior])

    def model_at(self, variables: Doubles, like: VtiModel) -> VtiModel:
        eta = self.prior + ~like.held * variables[..., like.grid.time.size :]
        return replace(super().model_at(variables, like), eta_interval=eta)

    def by_variables(self, model: VtiModel, by_node: Doubles) -> Doubles:
        return by_node * np.dstack([model.v_interval, ~model.held])

    def limits(self) -> tuple[Doubles, Doubles]:
        pairs = zip(super().limits(), self.eta_limits, strict=True)
        lower, upper = (np.dstack([logs, eta - self.prior]) for logs, eta in pairs)
        return lower, upper

    def reference(self) -> Doubles:
        return np.dstack([super().reference(), np.zeros_like(self.prior)])

    def roughness(self) -> Doubles:
        return block_diag(super().roughness(), eta_roughness(self.problem.start.grid.time))

    @property
    def straight(self) -> float:
        """Zero, as kinks in the velocity are real where the moveout correction does not stretch."""
        return 0.0

    def curvature(self, model: VtiModel, time: Doubles, by_rms: Doubles) -> Doubles:
        """The Gauss-Newton Hessian by one column's variables. Only the curvature by RMS velocity is
        measured, and the rest follows from the offsets: velocity and eta act so alike that noise
        would hide their difference."""
        nodes = model.grid.time
        fields = model.v_interval, model.eta_interval, ~model.held, self.farthest
        v, eta, free, farthest = (values.mean(axis=(0, 1)) for values in fields)
        by_v, by_eta = Layers(nodes, v[None], eta[None]).adjoint(time, np.eye(len(time)))
        rows = np.c_[nodes.columns.sensitivity(v, time), 0 * by_eta], np.c_[by_v * v, by_eta * free]

        longest = np.maximum(np.interp(time, nodes.values, farthest), 1)
        x = np.linspace(0, 1, tuning.CURVATURE_OFFSETS)[:, None] * longest
        h = x**2 * nodes.columns.sloth(v[None], time)
        shifts = np.array([h, h**2 / (time**2 + h + 1e-12)]) / np.sqrt(time**2 + h + 1e-12)
        shifts -= shifts.mean(axis=1, keepdims=True)
        moments = np.einsum("axt,bxt->abt", shifts, shifts)
        moments *= by_rms / moments[0, 0]
        return np.einsum("atm,abt,btn->mn", rows, moments, rows, optimize=True)
