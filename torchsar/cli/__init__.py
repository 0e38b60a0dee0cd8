"""The command line. Nothing heavy is imported until a command runs."""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from torchsar.core.errors import explain
from torchsar.core.version import __version__

_EXAMPLES = {
    "enhance": """\
torchsar enhance scene.nitf output=out
torchsar enhance downloads/ output=pictures
torchsar enhance PRODUCT.SAFE calibrate=sigma0 map=true dem=dem.tif
torchsar enhance scene.tiff input.rows=[0,2000] db_range=[-45,-10]""",
    "demo": """\
torchsar demo
torchsar demo scene=terrain method=learned
torchsar demo method=region scene.snr=5 output=noisy""",
    "info": "torchsar info gotcha/ T72_HB03787.015",
    "reconstruct": """\
torchsar reconstruct T72_HB03787.015
torchsar reconstruct gotcha/ grid.shape=[512,512] grid.spacing=0.2 output=out
torchsar reconstruct gotcha/ method=matched method.window=taylor
torchsar reconstruct gotcha/ -m method.weight=0.002,0.005,0.02 output=sweep
torchsar reconstruct --config out/config.yaml output=again""",
    "compare": "torchsar compare T72_HB03787.015",
    "train": """\
torchsar train method=point data=points output=run
torchsar train chips/ train.prior=network output=run2
torchsar train my_images/ method=learned output=mine""",
    "evaluate": "torchsar evaluate weights=run",
    "benchmark": "torchsar benchmark methods=[matched,point,run] data=points snr=[5,15,25] tune=true output=table",
    "experiment": "torchsar experiment multifeature output=paper",
}
_COMMANDS = {
    "enhance": ("make the best picture of each radar file", "FILE... [key=value ...] [-m]"),
    "demo": ("image a simulated scene; needs no file", "[key=value ...] [-m]"),
    "info": ("describe radar files", "FILE... [input.KEY=VALUE ...]"),
    "reconstruct": ("form an enhanced image from radar files", "FILE... [key=value ...] [-m]"),
    "compare": ("run every method that applies, and set them side by side", "FILE... [key=value ...]"),
    "train": ("learn a solver's settings, from simulated scenes or from files", "[FILE...] [key=value ...] [-m]"),
    "evaluate": ("test a trained solver on new examples", "weights=RUN [FILE...] [key=value ...] [-m]"),
    "benchmark": ("set methods and trained runs side by side, as a paper's table", "[FILE...] [key=value ...] [-m]"),
    "experiment": (
        "redraw an experiment: multifeature, graph, anisotropy, dedr, multichannel, learning, tuning, weights, "
        "autofocus, mask, volumes, stripmap; or time the methods on your device: speed",
        "NAME [FILE...] [key=value ...] [-m]",
    ),
}
_KEYS = """
main keys (--cfg prints them all):
  method                                  matched, pfa, point (default), region, dictionary, fused_lasso,
                                          anisotropy, dedr, joint, covariance, learned (what enhance runs), capon;
                                          with a denoiser as prior: hqs, pnp_admm, primal_dual
  method.weight, method.p                 the regularization weight (a number, or auto), and the exponent
  grid.shape, grid.spacing, grid.center   [rows,columns], metres, [x,y]; by default from the data
  grid=volume, input.kz                   voxels from several passes; heights from a stack
  calibrate, map, dem                     see `torchsar enhance --help`
  subapertures.width                      degrees: image a wide aperture in parts
  model, autofocus                        auto, plane or exact ranges; true takes out phase errors
  db_range                                the pictures' span in dB below the peak, or [low,high]
  device, seed, output, overwrite         auto, cpu, cuda; an integer; the folder to write; true or false"""
_ENHANCE_KEYS = """
keys:
  calibrate                   sigma0, gamma0 or beta0, by the product's own tables
  map                         true writes map.tiff: north up, in dB
  dem                         a raster of heights, for the map and to flatten gamma0
  geoid                       egm96, egm2008 or metres, if the DEM does not say what it is above
  map_crs, map_spacing        such as EPSG:3035, and metres; by default the UTM zone, and the data's own
  input.bounds                [west,south,east,north] in degrees: read and map only these
  input.rows, input.columns   [first,end]: a window in pixels
  input.channel, input.swath  such as VV, and IW2
  autofocus                   true takes out phase errors
  quicklook_range, db_range   [black,white] in absolute dB; and the other pictures' span below the peak
  export                      [tiff] or [mat]
  device, output, overwrite   auto, cpu or cuda; the folder to write; true or false

`torchsar reconstruct --help` lists the methods and their keys, and --cfg prints all keys."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console that lacks × or ° must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] not in _COMMANDS:
        parser = _main_parser()
        parser.parse_args(words)  # exits, unless there are no words
        parser.print_help()
        return 0
    arguments = _command_parser(words[0]).parse_intermixed_args(words[1:])
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
            with _uncollected() if argv is None else nullcontext():
                command = import_module(f"torchsar.cli.{words[0]}")
            command.run(arguments)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        message = explain(error)
        if message is None or os.environ.get("TORCHSAR_DEBUG"):
            raise
        print(f"error: {message}", file=sys.stderr)
        return 1
    return 0


@contextmanager
def _uncollected() -> Iterator[None]:
    """For the imports of a process of our own. Searching them for garbage, then and at exit, takes a fifth of a run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(20_000)  # matplotlib's objects are still to come
        gc.enable()
        atexit.register(gc.freeze)


def _examples(commands: Sequence[str]) -> str:
    return "examples:\n" + "\n".join(f"  {line}" for name in commands for line in _EXAMPLES[name].splitlines())


def _main_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchsar",
        description="Turn synthetic aperture radar measurements into feature-enhanced images.",
        epilog=_examples(list(_COMMANDS)) + "\n" + _KEYS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torchsar {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, (summary, _) in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _command_parser(name: str) -> argparse.ArgumentParser:
    summary, usage = _COMMANDS[name]
    parser = argparse.ArgumentParser(
        prog=f"torchsar {name}",
        usage=f"torchsar {name} {usage}",
        description=summary[0].upper() + summary[1:] + ".",
        epilog=_examples([name]) + "\n" + {"demo": _KEYS, "reconstruct": _KEYS, "enhance": _ENHANCE_KEYS}.get(name, ""),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("words", nargs="*", help=argparse.SUPPRESS)
    if "key=value" in usage:
        parser.add_argument("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
        parser.add_argument("--config", metavar="FILE", help="start from the config.yaml of an earlier run")
        parser.add_argument("--config-dir", metavar="FOLDER", help="also look for Hydra config groups here")
        parser.add_argument("--cfg", nargs="?", const="job", choices=["job"], help="print the config and exit")
    return parser
