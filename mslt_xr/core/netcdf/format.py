"""The names and the version of the format that docs/format.md describes."""

FORMAT = 2
FORMAT_ATTRIBUTE = "mslt_xr_format"

#: The paths of the groups that hold the table and its schedule.
ROOT = ""
SCHEDULE = "schedule"
#: The start of the name of a group that holds something else, such as the fit behind a table.
ATTACHED = "mslt_xr_with_"
#: The subgroup in which each of those keeps the checksums of its variables.
CHECKSUMS = "mslt_xr_checksums"

#: The file that describes a folder of parts. It is netCDF, but ``*.nc`` must match parts only.
INDEX = "index.mslt"
#: The attribute of the index that says how the table is cut, and what it was made from.
LAYOUT_ATTRIBUTE = "mslt_xr_parts"
#: The attribute of a part that says which part of which table it is.
PART_ATTRIBUTE = "mslt_xr_part"
