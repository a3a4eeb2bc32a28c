from tempfile import TemporaryDirectory

from setuptools import setup

# A kept `build` folder would carry the modules of an earlier install into the next wheel.
with TemporaryDirectory() as scratch:
    setup(options={"build": {"build_base": scratch}})
