"""The options with which every Parquet file is read, alone or as a part."""

import pyarrow.dataset as ds

# Spark's INT96 timestamps overflow nanoseconds outside the years 1677 to 2262.
INT96_UNIT = "us"
FORMAT = ds.ParquetFileFormat(
    ds.ParquetReadOptions(coerce_int96_timestamp_unit=INT96_UNIT),
    ds.ParquetFragmentScanOptions(page_checksum_verification=True),
)
