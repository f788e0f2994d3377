"""Sharpen a large stack on a dask cluster: python cluster.py INPUT OUTPUT.ome.zarr [SCHEDULER]

Without a scheduler's address, it starts workers on this machine. If it is interrupted, run it again.
"""

import sys

from distributed import Client, LocalCluster

import napari_blinddeconv as bd

if __name__ == "__main__":
    source, output, *address = sys.argv[1:]
    with Client(address[0] if address else LocalCluster(host="127.0.0.1", dashboard_address=None)):
        result = bd.deconvolve(bd.read(source)[0], memory="1GB")
        print(result.plan)
        bd.write(output, result, progress=lambda report: print(f"{report.tiles_done} of {report.tiles}", end="\r"))
