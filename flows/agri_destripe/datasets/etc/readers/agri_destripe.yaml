reader:
  name: agri_destripe
  short_name: AGRI destriped
  long_name: FY-4A and FY-4B AGRI Level 1, destriped
  description: Granules and products of agri-destripe, with the stripes removed
  status: Nominal
  supports_fsspec: false
  sensors: [agri]
  group_keys: [start_time, platform_id]
  reader: !!python/name:agri_destripe.datasets.satpy_reader.Reader

# The file types and datasets are those of agri_fy4a_l1 or agri_fy4b_l1, whichever satellite the files are from.
