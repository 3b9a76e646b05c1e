# Prometheus alert rules. Those of the first group need only the manager to be scraped.
groups:
  - name: longhaul-fleet
    rules:
      - alert: LonghaulSiteOffline
        expr: longhaul_site_online == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }} is out of reach; `longhaul sites {{ $labels.site }}` says which link is down"
      - alert: LonghaulSiteFailed
        expr: longhaul_site_failed == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }} has a failed share, a held deletion, or a configuration or policy that it refuses"
      - alert: LonghaulShareBehind
        expr: longhaul_site_share_current == 0
        for: 24h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.share }} has not been current at {{ $labels.site }} for a day"
      - alert: LonghaulConflicts
        expr: longhaul_site_conflicts > 0
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ $value }} conflicts wait at {{ $labels.site }}; `longhaul conflicts` lists them"

  - name: longhaul-agent
    rules:
      - alert: LonghaulDown
        expr: up{job="longhaul"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The agent at {{ $labels.instance }} does not answer"
      - alert: LonghaulShareFailed
        expr: longhaul_share_state{state=~"failed|held"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.share }} is {{ $labels.state }} at {{ $labels.instance }}"
      - alert: LonghaulShareStale
        expr: longhaul_share_stale_seconds > 3600
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has been out of touch with the origin of {{ $labels.share }} for an hour"
      - alert: LonghaulChangesUnsent
        expr: longhaul_share_unsent_seconds > 4 * 3600
        labels: { severity: warning }
        annotations:
          summary: "Changes to {{ $labels.share }} have been only at {{ $labels.instance }} for four hours"
      - alert: LonghaulJournalNearlyFull
        expr: longhaul_share_unsent_bytes > 4 * longhaul_share_journal_free_bytes
        labels: { severity: critical }
        annotations:
          summary: "People at {{ $labels.instance }} will soon be unable to save to {{ $labels.share }}"
      - alert: LonghaulJobFailed
        expr: longhaul_job_failed == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The job {{ $labels.name }} is failing at {{ $labels.instance }}"
      - alert: LonghaulOverTcp
        expr: longhaul_peer_over_tcp == 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "UDP to {{ $labels.peer }} is blocked; `longhaul doctor {{ $labels.peer }}` looks into it"
