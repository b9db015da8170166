from setuptools import find_packages, setup

setup(
    name="semidense-slam",
    version="0.1.0",
    description="Real-time semi-dense stereo SLAM for ROS 2",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=["semidense_slam*", "rectify_nodelet*", "camera_driver*"]),
    install_requires=[
        "g2opy>=2.3",
        "matplotlib",
        "numba>=0.59",
        "numpy>=1.26",
        "opencv-python-headless>=4.6",
        "pyyaml",
        "rosbags>=0.10",
        "scipy",
        "tqdm",
    ],
    entry_points={"console_scripts": ["semidense-slam = semidense_slam.cli:main"]},
)
