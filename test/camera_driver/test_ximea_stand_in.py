"""No camera is at hand, so the stand-in and the driver are checked against the binding's source."""

import ast
import inspect
import re
from importlib import metadata
from pathlib import Path

import pytest

from camera_driver import ximea


def vendor_module(name):
    """Parsed, because importing it needs the vendor's library."""
    try:
        return ast.parse(Path(metadata.distribution("ximea-py").locate_file(f"ximea/{name}.py")).read_bytes())
    except metadata.PackageNotFoundError:
        pytest.skip("needs the vendor's binding: pip install ximea-py")


@pytest.fixture(scope="module")
def vendor_methods():
    return {
        kind.name: {method.name: method for method in kind.body if isinstance(method, ast.FunctionDef)}
        for kind in vendor_module("xiapi").body
        if isinstance(kind, ast.ClassDef)
    }


@pytest.fixture(scope="module")
def vendor_tables():
    assignments = [node for node in ast.walk(vendor_module("xidefs")) if isinstance(node, ast.Assign)]
    return [(ast.unparse(node.targets[0]), node.value) for node in assignments]


@pytest.mark.parametrize("kind", ["Camera", "Image", "Xi_error"])
def test_every_method_has_the_vendors_name_and_signature(xiapi, vendor_methods, kind):
    methods = {
        name: method
        for name, method in vars(getattr(xiapi, kind)).items()
        if inspect.isfunction(method) and not re.match("_[a-z]", name)
    }
    assert methods
    for name, method in methods.items():
        assert str(inspect.signature(method)) == f"({ast.unparse(vendor_methods[kind][name].args)})", name


def test_every_attribute_is_the_vendors(xiapi, vendor_methods):
    image = next(node for node in vendor_module("xidefs").body if getattr(node, "name", "") == "XI_IMG")
    fields = {field.elts[0].value for field in image.body[-1].value.elts}
    assert {name for name in vars(xiapi.Image()) if name[0] != "_"} <= fields
    assert list(vars(xiapi.Xi_error(1))) == ["status"]
    assert "self.status = status" in ast.unparse(vendor_methods["Xi_error"]["__init__"])


def test_every_constant_belongs_to_the_parameter_that_gets_it(xiapi, vendor_tables):
    tables = dict(vendor_tables)
    enums = tables["ASSOC_ENUM"]
    allowed = {
        key.value: {name.value for name in tables[table.id].keys}
        for key, table in zip(enums.keys, enums.values, strict=True)
    }
    source = inspect.getsource(ximea)
    calls = re.findall(r"\.set_(\w+)\((.*)\)", source)
    given = [(name, constant) for name, text in calls for constant in re.findall(r'"(XI_\w+)"', text)]
    assert len(given) == source.count('"XI_') - source.count('"XI_BPP_"') > 10
    for name, constant in given:
        assert constant in allowed[name], name
    camera = xiapi.Camera()
    camera.open_device_by_SN("L")
    assert camera.get_image_data_bit_depth() in allowed["image_data_bit_depth"]
    assert all(re.fullmatch(r"XI_BPP_\d+", name) for name in allowed["image_data_bit_depth"])


def test_error_codes_mean_what_the_driver_takes_them_for(vendor_tables):
    meanings = ast.literal_eval(dict(vendor_tables)["ERROR_CODES"])
    assert meanings[ximea._TIMEOUT] == "Timeout"
    assert "no device" in meanings[ximea._NO_DEVICE].lower()
    assert "locked" in meanings[ximea._LOCKED].lower()
    for status in ximea._MODEL_LACKS_IT:
        assert re.search(
            "not supported|not implemented|unknown parameter|read only", meanings[status].lower()
        )
