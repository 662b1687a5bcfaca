"""Derivatives for environments that we did not write, and checks of stated ones.

The sources are ``finite_differences``, ``mujoco_derivatives``, ``autodiff`` (on ``backends``) and
``estimation``. ``checker`` measures derivatives and ``comparison`` judges them. Beneath these,
``probe`` makes trial steps, by way of ``access`` and ``snapshot``, and ``differences`` turns them
into slopes.
"""
