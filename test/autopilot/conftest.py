from importlib.util import find_spec

if not find_spec("pymavlink"):
    collect_ignore_glob = ["*"]
