"""What every class of settings and of geometry entries shares."""

import importlib
import pkgutil

import trackreco
from trackreco.core.schema import StrictModel


def test_no_model_replaces_a_validator_of_its_base():
    """A validator of the same name would silently turn off the matching of keys."""
    for module in pkgutil.walk_packages(trackreco.__path__, "trackreco."):
        importlib.import_module(module.name)
    models = [StrictModel]
    for base in models:
        for model in base.__subclasses__():
            assert not set(vars(model)) & set(base.__pydantic_decorators__.model_validators), model
            models.append(model)
    assert len(models) > 20
