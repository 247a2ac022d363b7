# For sites that manage their deployments with Prefect's own command. With AGRI_DESTRIPE_DEPLOYMENT__INBOX and
# AGRI_DESTRIPE_DEPLOYMENT__OUT set, and the process pool agri-destripe made:
#   prefect --no-prompt deploy --all --prefect-file deploy/prefect.yaml
# These are the deployments of `agri-destripe deploy`, less its automations. They carry no settings: each worker reads
# its own, from AGRI_DESTRIPE_CONFIG and the environment.
name: agri-destripe
pull: []

definitions:
  inbox: &inbox "{{ $AGRI_DESTRIPE_DEPLOYMENT__INBOX }}"
  out: &out "{{ $AGRI_DESTRIPE_DEPLOYMENT__OUT }}"
  live: &live { name: agri-destripe, work_queue_name: live }
  batch: &batch { name: agri-destripe, work_queue_name: batch }
  alone: &alone { limit: 1, collision_strategy: CANCEL_NEW }

deployments:
  - name: scan
    entrypoint: agri_destripe.orchestration.watch.scan_flow
    work_pool: *live
    parameters: { inbox: *inbox, out: *out }
    concurrency_limit: *alone
    schedules: [{ interval: 60 }]
  - name: process
    entrypoint: agri_destripe.orchestration.granule.granule_flow
    work_pool: *live
    parameters: { out: *out }
  - name: retry
    entrypoint: agri_destripe.orchestration.granule.retry_flow
    work_pool: *live
    parameters: { out: *out }
  - name: release
    entrypoint: agri_destripe.orchestration.granule.release_flow
    work_pool: *live
    parameters: { out: *out }
  - name: health
    entrypoint: agri_destripe.orchestration.health.health_flow
    work_pool: *live
    parameters: { out: *out }
    schedules: [{ cron: "7 * * * *", timezone: UTC }]
  - name: reprocess
    entrypoint: agri_destripe.orchestration.campaign.campaign_flow
    work_pool: *batch
    parameters: { source: *inbox, out: *out }
    enforce_parameter_schema: false
  - name: nightly-gaps
    entrypoint: agri_destripe.orchestration.campaign.campaign_flow
    work_pool: *batch
    parameters: { source: *inbox, out: *out, start: 3d, only: [missing, failed], catch_up: true }
    enforce_parameter_schema: false
    concurrency_limit: *alone
    schedules: [{ cron: "20 18 * * *", timezone: UTC }]
