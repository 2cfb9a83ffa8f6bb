"""A program that reads files through VTK, and pickles its arrays into another.

    python vtk_process.py OUT IN...

On some damaged files VTK crashes, or never ends, so it gets a process of its own. Any failure is
an exit status.
"""

import pickle
import re
import signal
import sys
from pathlib import Path
from typing import Any

import numpy as np

#: The exit status for a VTU file with more cells than it states, which VTK drops in silence.
MISCOUNTED = 3
#: Processor time after which VTK is taken to be stuck. It needs some hundredths of a second a MB.
SECONDS, SECONDS_PER_MEGABYTE = 3, 5


def _listen() -> Any:
    """Where VTK's complaints go from now on."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(complaints := vtkStringOutputWindow())
    return complaints


def _data_set(path: Path) -> Any:
    """None if VTK complains."""
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    complaints = _listen()
    reader = vtkDataSetReader() if path.suffix == ".vtk" else vtkXMLUnstructuredGridReader()
    if path.suffix == ".vtk":  # else it reads only the first array of each kind
        for kind in ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    reader.SetFileName(str(path))
    reader.Update()
    return None if complaints.GetOutput() else reader.GetOutputDataObject(0)


def _has_more_cells(path: Path, count: int) -> bool:
    pattern = rb"""(NumberOfCells\s*=\s*["'])\s*%d\b""" % count
    one_more, changed = re.subn(pattern, rb"\g<1>%d" % (count + 1), path.read_bytes(), count=1)
    path.write_bytes(one_more)
    return bool(changed) and _data_set(path) is not None


def _arrays(data: Any) -> list[tuple[str | bytes, Any]]:
    """Each is a pair of its name (bytes, if that is no UTF-8) and its values, or None."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def values(array: Any) -> Any:
        if array.IsA("vtkStringArray"):
            return np.array([str(array.GetValue(i)) for i in range(array.GetNumberOfValues())], str)
        return vtk_to_numpy(array) if array.IsA("vtkDataArray") else None

    found = map(data.GetAbstractArray, range(data.GetNumberOfArrays()))
    return [(array.GetName() or "data", values(array)) for array in found]


def _tables(whole: Any) -> dict[str, Any]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    grid = whole
    if not whole.IsA("vtkUnstructuredGrid"):
        from vtkmodules.vtkFiltersCore import vtkAppendFilter

        cast = vtkAppendFilter()
        cast.AddInputData(whole)
        cast.Update()
        grid = cast.GetOutput()
    try:
        types = grid.GetCellTypes()
    except TypeError:  # before VTK 9.6
        types = grid.GetCellTypesArray()
    return {
        "points": vtk_to_numpy(grid.GetPoints().GetData()),
        "types": vtk_to_numpy(types),
        "offsets": vtk_to_numpy(grid.GetCells().GetOffsetsArray()),
        "nodes": vtk_to_numpy(grid.GetCells().GetConnectivityArray()),
        "point_data": _arrays(whole.GetPointData()),
        "cell_data": _arrays(whole.GetCellData()),
        "field_data": _arrays(whole.GetFieldData()),
    }


def main(target: Path, *sources: Path) -> int:
    """Write a list of the grids that have cells."""
    allowed = SECONDS + SECONDS_PER_MEGABYTE * sum(path.stat().st_size for path in sources) / 1e6
    signal.setitimer(signal.ITIMER_PROF, allowed)  # its signal ends the process
    grids = []
    for source in sources:
        if (whole := _data_set(source)) is None:
            return 1
        if whole.GetNumberOfCells() and whole.GetNumberOfPoints():
            if source.suffix == ".vtu" and _has_more_cells(source, whole.GetNumberOfCells()):
                return MISCOUNTED
            grids.append(_tables(whole))
    target.write_bytes(pickle.dumps(grids))
    return 0 if grids else 1


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:])))
