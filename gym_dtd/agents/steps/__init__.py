"""What environments return → transitions. The only code that knows of resets.

``reader`` is the door. It finds each value with ``infos``, asks ``resets`` which steps are real,
and returns ``transitions``. Those wait in a ``buffer``, and reach the recursion as a ``batch``.
"""
