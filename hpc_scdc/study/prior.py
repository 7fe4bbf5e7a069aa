"""The `[prior]` section: what ties the parameters together."""

from hpc_scdc.study.section import Section


class PriorSettings(Section):
    pass
