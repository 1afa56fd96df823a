"""Every fit of the geometry: the centre of rotation, the detector's tilt and slant, drift, and scans of balls.

Which module finds the centre of rotation (`axis_offset`) and the axis's tilt depends on the kind of scan:

| Scan                                         | Module          | Compares                                         |
|----------------------------------------------|-----------------|--------------------------------------------------|
| A circle of half a turn or more: the offset  | `opposite_rays` | Each ray in the source's plane with its opposite |
| A full turn: the tilt, and a tilted offset   | `mean_view`     | The two halves of the mean of all views          |
| A full turn with a displaced detector        | `half_fan`      | The narrow strip that opposite views share       |
| A helix                                      | `helix`         | The two ends of each PI line                     |
| What those leave open, and a detector slant  | `detector_pose` | The views with the projections of a rough volume |
| A calibration target, also for the distances | `balls`         | The balls' centres with their fitted tracks      |

Start at `centre_of_rotation`, which chooses among the first three. `hdrcore.pipeline.fitting.axis` calls that or
`helix`, and then `detector_pose`.

`drift` fits a shift to each view, and `angular_step` the angle that the part really turned between views.
"""
