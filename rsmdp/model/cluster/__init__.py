"""A model whose outcomes stay in shards on the workers of a Dask cluster."""

from rsmdp.model.cluster._checks import check_client, check_versions
from rsmdp.model.cluster._shard import Shard
from rsmdp.model.cluster._sharded import ShardedInternals, ShardedMDP, build_sharded
from rsmdp.model.cluster._waiting import Client
