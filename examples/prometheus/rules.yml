# Alert rules for the /metrics of `rks-monitor serve`, scraped as the job "rks-monitor".
groups:
  - name: rks-monitor
    rules:
      - alert: DataIncident
        # Without the column, so that a batch with many faults gives one alert.
        expr: rks_monitor_open_incidents > 0
        labels:
          severity: page
        annotations:
          summary: "{{ $labels.monitor }} has {{ $value }} open incident(s)"
          url: "http://{{ $labels.instance }}/monitors/{{ $labels.folder }}"
      - alert: DataMonitorOverdue
        expr: rks_monitor_overdue == 1
        for: 10m
        labels:
          severity: page
        annotations:
          summary: "{{ $labels.monitor }} has not checked its next batch"
          url: "http://{{ $labels.instance }}/monitors/{{ $labels.folder }}"
      - alert: DataMonitorDamaged
        expr: rks_monitor_damaged == 1
        for: 10m
        labels:
          severity: ticket
        annotations:
          summary: "{{ $labels.monitor }} cannot be read; run rks-monitor verify"
      - alert: DataMonitorsUnseen
        expr: absent(up{job="rks-monitor"} == 1)
        for: 10m
        labels:
          severity: ticket
        annotations:
          summary: The site is down or cannot read its store, so none of these alerts can fire
