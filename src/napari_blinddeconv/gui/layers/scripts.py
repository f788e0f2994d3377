"""A run as Python source. Names and paths enter it only through `repr`."""

from typing import Any

from napari.layers import Layer

from napari_blinddeconv.errors import public_url
from napari_blinddeconv.gui.layers.conversion import FRAME_FILES
from napari_blinddeconv.io import urls


def script_for(layers: Layer | list[Layer], options: dict[str, Any]) -> str:
    """From the arguments of `deconvolve_layer`."""
    used = _layers_in([layers, *options.values()])
    arguments = [_source(layers), *(f"{name}={_source(value)}" for name, value in options.items())]
    calls = [
        "for layer in bd.deconvolve_layer(",
        *(f"    {each}," for each in arguments),
        "):",
        "    viewer.add_layer(layer)",
    ]
    lines = [
        "import napari",
        "import napari_blinddeconv as bd",
        "",
        "viewer = napari.current_viewer() or napari.Viewer()",
    ]
    for layer in dict.fromkeys(used):
        lines += _opening(layer)
    return "\n".join([*lines, *calls, ""])


def _layers_in(value: object) -> list[Layer]:
    if isinstance(value, list):
        return [layer for each in value for layer in _layers_in(each)]
    return [value] if isinstance(value, Layer) else []


def _source(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_source, value))}]"
    return f"viewer.layers[{value.name!r}]" if isinstance(value, Layer) else repr(value)


def _opening(layer: Layer) -> list[str]:
    source = layer.source
    missing = f"if {layer.name!r} not in viewer.layers:"
    if source.sample:
        return [missing, f"    viewer.open_sample{tuple(source.sample)!r}"]
    if frames := layer.metadata.get(FRAME_FILES):
        return [missing, f"    viewer.open({frames!r}, stack=True, plugin={source.reader_plugin!r})"]
    if (url := urls.url_of(source.path or "")) and public_url(url) != url:
        opening = f"    viewer.open({public_url(url)!r}, plugin={source.reader_plugin!r})"
        return [missing, "    # Add the URL's password or token, which is left out here.", opening]
    if source.path:
        return [missing, f"    viewer.open({source.path!r}, plugin={source.reader_plugin!r})"]
    return [f"# {layer.name!r} is in no file. Run this in napari's console, or save that layer and open it here."]
