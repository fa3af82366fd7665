"""From NOx to NO2. The methods are non-linear, and apply to the sum of all sources in an hour or in a year.

Concentrations are in micrograms per cubic metre, and NOx is counted as NO2.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxplume.runtime.pytree import Floats, Numbers, Pytree

_ARM2 = (-1.1723e-17, 4.2795e-14, -5.8345e-11, 3.4555e-8, -5.6062e-6, -2.7383e-3, 1.2441)
"""The ratio of NO2 to NOx as a polynomial in NOx [ug/m3], from the highest power down."""

_NO2_PPB = 0.5319
"""One ug/m3 of NO2 in ppb."""

_OZONE_PPB = 1 / 1.960
"""One ug/m3 of ozone in ppb."""


class Arm2(Pytree):
    """EPA's second ambient ratio method, with the coefficients of AERMOD 24142.

    Attributes:
        lowest, highest: The limits of the ratio of NO2 to NOx.
    """

    lowest: Floats = 0.5
    highest: Floats = 0.9

    def no2(self, nox: Numbers) -> Array:
        """The sources' NO2: their `nox` times a polynomial of degree 6 in it. A background is added afterwards."""
        ratio = jnp.polyval(jnp.asarray(_ARM2), jnp.minimum(nox, 1e4))
        return jnp.asarray(nox * jnp.clip(ratio, self.lowest, self.highest))


class Photostationary(Pytree):
    """The balance of NO + O3 with the photolysis of NO2, with the rates of AERMOD 24142's GRSM option.

    Attributes:
        primary_share: The share of the sources' NOx that is emitted as NO2.
    """

    primary_share: Floats

    def no2(
        self,
        nox: Numbers,
        background_nox: Numbers,
        background_no2: Numbers,
        ozone: Numbers,
        temperature: Numbers,
        solar_radiation: Numbers,
    ) -> Array:
        r"""NO2 from the sources' `nox` and the background together, at $T$ [K] and the radiation $K$ [W/m2].

        In ppb, $N$ is all NOx, and $X$ is ozone plus the background's and the primary NO2. Both are conserved:

        $$NO_2 = \frac{2 N X}{B + \sqrt{B^2 - 4 N X}}, \quad B = N + X + J / k,$$

        with $k = 0.04405 e^{-1370 / T}$ and $J = 8 \cdot 10^{-4} e^{-10 / K} + 7.4 \cdot 10^{-6} K$.
        """
        nitrogen = _NO2_PPB * (nox + background_nox)
        oxidant = _OZONE_PPB * ozone + _NO2_PPB * (background_no2 + self.primary_share * nox)
        light = jnp.maximum(solar_radiation, 1e-6)
        photolysis = jnp.where(solar_radiation > 0, 8e-4 * jnp.exp(-10 / light) + 7.4e-6 * light, 0.0)
        balance = photolysis / (0.04405 * jnp.exp(-1370 / temperature))
        # B^2 - 4 N X, in a form that does not cancel.
        discriminant = (nitrogen - oxidant) ** 2 + balance * (balance + 2 * (nitrogen + oxidant))
        in_ppb = 2 * nitrogen * oxidant / (nitrogen + oxidant + balance + jnp.sqrt(discriminant + 1e-20))
        return jnp.asarray(in_ppb / _NO2_PPB)


class Dutch(Pytree):
    """The Dutch formula for the annual mean, as the program uEMEP has it from RIVM's Briefrapport 2014-0109.

    It is empirical, and does not hold for single hours.

    Attributes:
        primary_share: The share of the sources' NOx that is emitted as NO2.
        beta: The share of the background's ozone that much NO would turn into NO2. uEMEP's own fit is 0.45.
        k: The sources' NO at which half of that is turned [ug/m3]. uEMEP's own fit is 30.
    """

    primary_share: Floats
    beta: Floats = 1.0
    k: Floats = 100.0

    def no2(self, nox: Numbers, ozone: Numbers) -> Array:
        r"""The sources' mean NO2, from their mean `nox` $n$ and the background's mean `ozone`.

        $$NO_2 = p n + \beta O_3 \frac{n}{n + K / (1 - p)},$$

        where $p$ is the primary share. The background's NO2 is added afterwards.
        """
        monoxide = (1 - self.primary_share) * nox
        return jnp.asarray(self.primary_share * nox + self.beta * ozone * monoxide / (monoxide + self.k))

    def leaves(self) -> dict[str, Any]:
        """Its shares of NO2, which an ensemble can vary. JAX takes `beta` and `k` as leaves too."""
        return {"primary_share": self.primary_share}
