"""Names and formulas for the special cases of `Piecewise` and `Budget`: (name, φ, prox)."""

from proxmodel.composite import Formula

_SOFT = "max(min(vᵢ − aᵢ/uᵢ, kᵢ), vᵢ − bᵢ/uᵢ)"
_SOFT_LATEX = r"\max(\min(v_i - a_i/u_i,\, k_i),\, v_i - b_i/u_i)"
_KINK = "Σ max(aᵢ(zᵢ − kᵢ), bᵢ(zᵢ − kᵢ))"
_KINK_LATEX = r"\sum_i \max(a_i(z_i - k_i),\, b_i(z_i - k_i))"

PIECEWISE = {
    "l1": (
        "ℓ1 norm",
        Formula("Σ λᵢ|zᵢ|", r"\sum_i \lambda_i |z_i|"),
        Formula(
            "sign(vᵢ) max(|vᵢ| − λᵢ/uᵢ, 0)",
            r"\operatorname{sign}(v_i) \max(|v_i| - \lambda_i/u_i,\, 0)",
        ),
    ),
    "nonnegative l1": (
        "nonnegative ℓ1 norm",
        Formula("Σ λᵢ|zᵢ| + I(z ≥ 0)", r"\sum_i \lambda_i |z_i| + I(z \ge 0)"),
        Formula("max(vᵢ − λᵢ/uᵢ, 0)", r"\max(v_i - \lambda_i/u_i,\, 0)"),
    ),
    "nonnegative": (
        "nonnegativity",
        Formula("I(z ≥ 0)", r"I(z \ge 0)"),
        Formula("max(vᵢ, 0)", r"\max(v_i, 0)"),
    ),
    "fixed": ("equality", Formula("I(z = c)", "I(z = c)"), Formula("cᵢ", "c_i")),
    "box": (
        "box",
        Formula("I(l ≤ z ≤ h)", r"I(l \le z \le h)"),
        Formula("clip(vᵢ, lᵢ, hᵢ)", r"\operatorname{clip}(v_i, l_i, h_i)"),
    ),
    "kink": ("piecewise-linear penalty", Formula(_KINK, _KINK_LATEX), Formula(_SOFT, _SOFT_LATEX)),
    "bounded kink": (
        "piecewise-linear penalty in a box",
        Formula(f"{_KINK} + I(l ≤ z ≤ h)", _KINK_LATEX + r" + I(l \le z \le h)"),
        Formula(f"clip({_SOFT}, lᵢ, hᵢ)", rf"\operatorname{{clip}}({_SOFT_LATEX}, l_i, h_i)"),
    ),
    "general": (
        "piecewise-linear penalty with several kinks",
        Formula(
            "Σ φᵢ(zᵢ) + I(l ≤ z ≤ h), where φᵢ has slope sᵢⱼ up to its kink kᵢⱼ",
            r"\sum_i \varphi_i(z_i) + I(l \le z \le h),\ \varphi_i' = s_{ij}\text{ up to }k_{ij}",
        ),
        Formula(
            "clip(maxⱼ min(vᵢ − sᵢⱼ/uᵢ, kᵢⱼ), lᵢ, hᵢ)",
            r"\operatorname{clip}(\max_j \min(v_i - s_{ij}/u_i,\, k_{ij}), l_i, h_i)",
        ),
    ),
}

BUDGET = {
    "simplex": (
        "simplex",
        Formula("I(z ≥ 0, Σ zᵢ = c)", r"I(z \ge 0,\ \mathbf{1}^\top z = c)"),
        Formula(
            "max(vᵢ − ν/uᵢ, 0), with ν such that the sum is c",
            r"\max(v_i - \nu/u_i,\, 0),\ \nu : \mathbf{1}^\top z = c",
        ),
    ),
    "linear": (
        "linear constraint",
        Formula("I(c ≤ aᵀz ≤ d)", r"I(c \le a^\top z \le d)"),
        Formula(
            "vᵢ − νaᵢ/uᵢ, with the least |ν| such that c ≤ aᵀz ≤ d",
            r"v_i - \nu a_i/u_i,\ \nu : c \le a^\top z \le d",
        ),
    ),
    "box": (
        "box with a linear constraint",
        Formula("I(l ≤ z ≤ h, c ≤ aᵀz ≤ d)", r"I(l \le z \le h,\ c \le a^\top z \le d)"),
        Formula(
            "clip(vᵢ − νaᵢ/uᵢ, lᵢ, hᵢ), with the least |ν| such that c ≤ aᵀz ≤ d",
            r"\operatorname{clip}(v_i - \nu a_i/u_i, l_i, h_i),\ \nu : c \le a^\top z \le d",
        ),
    ),
    "general": (
        "piecewise-linear penalty with a linear constraint",
        Formula("Σ φᵢ(zᵢ) + I(c ≤ aᵀz ≤ d)", r"\sum_i \varphi_i(z_i) + I(c \le a^\top z \le d)"),
        Formula(
            "prox of φᵢ at vᵢ − νaᵢ/uᵢ, with the least |ν| such that c ≤ aᵀz ≤ d",
            r"\operatorname{prox}_{\varphi_i,u_i}(v_i - \nu a_i/u_i),\ \nu : c \le a^\top z \le d",
        ),
    ),
}
