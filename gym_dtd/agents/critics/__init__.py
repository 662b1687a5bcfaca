"""Transitions → ∇h: one recursion, and a short class for each algorithm.

Start with ``recursion``, which ``kernels`` compile. An ``accumulator`` keeps its sums, a
``solution`` turns them into θ, and a ``critic`` joins those parts. Each algorithm then only says
what the recursion's terms are.
"""

# A saved critic names its class, so all of them must exist before one is loaded.
from gym_dtd.agents.critics import expected, grad_lstd, lstd, scaled, summary, td  # noqa: F401
