"""Metamorphic tests: two configs or two solvers that describe one model must agree.

No true solution is needed, so these reach models and units for which none is affordable.

- `models` and `crowded` draw the models.
- `coordinates` and `rewriting` write a model in another way.
- `comparisons` holds two results to their stated errors.
- `sides` makes the two `runs` of each pair, `kinds` judges them, and `report` counts the outcomes.
"""
