"""RTK, ASTRA and Embree, driven with hdrcore's conventions. RTK's x, y, z are our x, z, -y."""

import astra
import itk
import numpy as np
import trimesh
from itk import RTK as rtk
from trimesh.ray.ray_pyembree import RayMeshIntersector

import hdrcore

IMAGE = itk.Image[itk.F, 3]


def rtk_threads(threads):
    itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(threads)
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)


def rtk_geometry(geometry: hdrcore.Geometry):
    def turned(vector):
        return [float(vector[0]), float(vector[2]), float(-vector[1])]

    def unit(vector):
        return itk.Vector[itk.D, 3](turned(vector / np.linalg.norm(vector)))

    result = rtk.ThreeDCircularProjectionGeometry.New()
    for view in range(len(geometry)):
        source, centre = (itk.Point[itk.D, 3](turned(points[view])) for points in (geometry.source, geometry.centre))
        assert result.AddProjection(source, centre, unit(geometry.column_step[view]), unit(-geometry.row_step[view]))
    return result


def _centred(array, spacing):
    image = itk.image_from_array(np.array(array, np.float32, order="C"))
    image.SetSpacing([float(step) for step in spacing])
    image.SetOrigin([-(n - 1) / 2 * float(step) for n, step in zip(array.shape[::-1], spacing, strict=True)])
    return image


def rtk_projections(projections, geometry):
    return _centred(projections[:, ::-1], [*np.linalg.norm([geometry.column_step[0], geometry.row_step[0]], axis=1), 1])


def rtk_volume(volume, grid):
    return _centred(volume.transpose(1, 0, 2)[::-1], [grid.voxel] * 3)


def rtk_job(kind, first, second, geometry, **settings):
    """Return a call that runs one of RTK's filters. Building it, which loads ITK's modules, is not timed."""
    job = kind.New(**settings)
    job.SetInput(0, first)
    job.SetInput(1, second)
    job.SetGeometry(rtk_geometry(geometry))

    def run():
        job.Update()
        return itk.array_from_image(job.GetOutput())

    return run


def our_volume(array):
    return array[::-1].transpose(1, 0, 2)


def rtk_fdk(projections, geometry, grid):
    volume = rtk_volume(np.zeros(grid.shape), grid)
    run = rtk_job(rtk.FDKConeBeamReconstructionFilter[IMAGE], volume, rtk_projections(projections, geometry), geometry)
    return lambda: our_volume(run())


def rtk_project(volume, geometry, grid):
    empty = rtk_projections(np.zeros(geometry.shape), geometry)
    run = rtk_job(rtk.JosephForwardProjectionImageFilter[IMAGE, IMAGE], empty, rtk_volume(volume, grid), geometry)
    return lambda: run()[:, ::-1]


def rtk_backproject(projections, geometry, grid):
    empty = rtk_volume(np.zeros(grid.shape), grid)
    kind = rtk.JosephBackProjectionImageFilter[IMAGE, IMAGE]
    run = rtk_job(kind, empty, rtk_projections(projections, geometry), geometry)
    return lambda: our_volume(run())


def rtk_sart(projections, geometry, grid):
    """One iteration, with RTK's defaults: Joseph forward, voxel-based backward."""
    empty = rtk_volume(np.zeros(grid.shape), grid)
    kind = rtk.SARTConeBeamReconstructionFilter[IMAGE, IMAGE]
    run = rtk_job(kind, empty, rtk_projections(projections, geometry), geometry, NumberOfIterations=1)
    return lambda: our_volume(run())


def astra_art(projections, geometry, grid, relaxation):
    """One sweep of ASTRA's CPU ART with `line_fanflat`, on a fan beam."""
    vectors = np.hstack([geometry.source[:, :2], geometry.centre[:, :2], geometry.column_step[:, :2]]) / grid.voxel
    rays = astra.create_proj_geom("fanflat_vec", geometry.detector[1], vectors)
    pixels = astra.create_vol_geom(*grid.shape[1:])
    volume = astra.data2d.create("-vol", pixels, 0)
    settings = astra.astra_dict("ART") | {
        "ProjectorId": astra.create_projector("line_fanflat", rays, pixels),
        "ProjectionDataId": astra.data2d.create("-sino", rays, projections[:, 0]),
        "ReconstructionDataId": volume,
        "option": {"Relaxation": relaxation},
    }
    algorithm = astra.algorithm.create(settings)

    def run():
        astra.algorithm.run(algorithm, projections.size)
        return astra.data2d.get(volume)[None, ::-1] / grid.voxel

    return run


def embree_lengths(mesh, geometry):
    """Path lengths in the first view, from all of Embree's hits. Building its scene is not timed."""
    solid = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    tracer, (rows, columns) = RayMeshIntersector(solid), np.indices(geometry.detector).reshape(2, -1, 1)
    rays = geometry.corner[0] + rows * geometry.row_step[0] + columns * geometry.column_step[0] - geometry.source[0]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    origins = np.broadcast_to(geometry.source[0], rays.shape)
    tracer.intersects_first(origins[:1], rays[:1])

    def run():
        face, ray, points = tracer.intersects_id(origins, rays, multiple_hits=True, max_hits=100, return_locations=True)
        signed = np.linalg.norm(points - origins[ray], axis=1) * np.sign(
            np.sum(solid.face_normals[face] * rays[ray], 1)
        )
        return np.bincount(ray, signed, len(rays)).reshape(1, *geometry.detector)

    return run
