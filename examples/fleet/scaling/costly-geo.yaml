# Makes geocoding cost 10 ms of CPU a row, which is 450m for the simulated fleet:
#   kubectl patch rsvc geo --type json --patch-file examples/fleet/scaling/costly-geo.yaml
- op: add
  path: /spec/template/spec/containers/0/env
  value:
    - {name: FLEET_GEO_COST_MS, value: "10"}
# Small batches spread a backlog over all replicas.
- op: add
  path: /spec/update/batch
  value: 8
