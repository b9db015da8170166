"""The keyframe graph and its file through the life of a node: restarted, reset, saved and loaded."""

import contextlib
from collections import deque

from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.geometry.rig import Rig, StereoRig, ViewId
from semidense_slam.geometry.rig import View as Camera
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.io.map_file import MapFile, release_memory
from semidense_slam.io.map_records import camera_bytes
from semidense_slam.pipeline import Slam
from semidense_slam.values import Keyframe, TrackedFrame


class LiveMap:
    """`slam` is None until the camera is known, from the map file or from the first keyframe."""

    def __init__(self, config: Config, path: str, localize: bool) -> None:
        self.slam: Slam | None = None
        self.path, self.localize = "", False
        self.generation = 0  # counts the maps
        self._config = config
        self._store: MapFile | None = None
        self._early_frames: deque[TrackedFrame] = deque(maxlen=10_000)
        self._open(path, localize)

    @property
    def graph(self) -> KeyframeGraph | None:
        return self.slam.graph if self.slam else None

    @property
    def rig(self) -> StereoRig | None:
        return self.slam.rig if self.slam else None

    @property
    def last_keyframe(self) -> Keyframe | None:
        return self.slam.last_keyframe if self.slam else None

    def add_frame(self, frame: TrackedFrame) -> None:
        self._early_frames.append(frame)
        while self.graph and self.last_keyframe and self._early_frames:
            self.graph.add_frame(self._early_frames.popleft())

    def add_keyframe(self, keyframe: Keyframe, rig: StereoRig) -> None:
        is_same_camera = self.rig and camera_bytes(Camera(self.rig)) == camera_bytes(Camera(rig))
        if self.slam is None or not (self.last_keyframe or is_same_camera):
            self.slam = Slam(rig, self._config, self._store, self.localize)
        views = {view.id: view for view in self.slam.whole_rig.views} | {ViewId(): Camera(rig)}
        views |= {own.view: Camera(own.rig, own.T_body_cam, own.view) for own in keyframe.views if own.rig}
        self.slam.whole_rig = Rig(tuple(views[key] for key in sorted(views)))
        while self._early_frames:
            self.slam.graph.add_frame(self._early_frames.popleft())
        self.slam.close_loops(keyframe)

    def restart(self) -> None:
        """Odometry has begun afresh. A map with a file is kept, and the vehicle must find itself in it."""
        try:
            self._open(self.path, self.localize)
        except SlamError:
            self._open("", False)
            raise

    def reset(self) -> str:
        if self.localize:
            self.restart()
            return f"The pose in {self.path} is forgotten, and will be searched for again."
        kept = f" {self.path} is kept, and no longer written to." if self.path else ""
        self._open("", False)
        return f"The map is empty.{kept}"

    def save(self, path: str) -> str:
        if not (self._store and self.graph and self.graph.keyframe_count):
            raise SlamError("There is no map to save yet. Send images first.")
        with contextlib.suppress(SlamError) if path != self.path else contextlib.nullcontext():
            self.graph.finish()  # when its own disk is full, a copy elsewhere is the rescue
        self._store.save_as(_required(path))
        return f"Saved {self.graph.keyframe_count} keyframes to {path}."

    def load(self, path: str, localize: bool) -> str:
        with MapFile(_required(path), read_only=True) as existing:  # loading must not create it
            existing.saved_rig()
        newest, rig = self.last_keyframe, self.rig
        self._open(path, localize, rig if newest else None)
        count = self.graph.keyframe_count if self.graph else 0
        if newest and rig:
            self.add_keyframe(newest, rig)  # a vehicle at rest would send no other
        return f"Loaded {count} keyframes from {path}."

    def close(self) -> None:
        assert self._store
        with self._store:
            if self.graph:
                self.graph.finish()

    def _open(self, path: str, localize: bool, rig: StereoRig | None = None) -> None:
        """Nothing changes unless the new map opens."""
        if localize and not path:
            raise SlamError("localize is true, but map_path is empty. Set it to a saved map.")
        if self.graph:
            with contextlib.suppress(SlamError):  # a full disk has been reported with each keyframe
                self.graph.finish()
        store = MapFile(path or None, read_only=localize)
        try:
            rig = rig or (store.saved_rig() if localize else _saved_rig(store))
            slam = Slam(rig, self._config, store, localize) if rig else None
        except SlamError:
            store.close()
            raise
        if self._store:
            self._store.close()
        self._store, self.slam = store, slam
        self.path, self.localize = path, localize
        self.generation += 1
        self._early_frames.clear()
        release_memory()


def _saved_rig(store: MapFile) -> StereoRig | None:
    try:
        return store.saved_rig()
    except SlamError:  # it holds no keyframe yet
        return None


def _required(path: str) -> str:
    if not path:
        raise SlamError("The parameter map_path is empty. Set it to the map's file first.")
    return path
