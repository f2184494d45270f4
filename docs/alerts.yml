# Example Prometheus rules. List this file under rule_files, and name the scrape job bmsd.
groups:
  - name: bmsd
    rules:
      - alert: BmsdDown
        expr: bmsd_up == 0 or up{job="bmsd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: the battery daemon does not answer"

      - alert: BatteryFault
        expr: bmsd_pack_fault
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: pack {{ $labels.pack }} has tripped on {{ $labels.name }}"

      - alert: BatteryWarning
        expr: bmsd_health == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: a warning has lasted 15 minutes; see bmsd status"

      - alert: CellGoingBad
        expr: bmsd_cell_finding
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: cell {{ $labels.cell }} of pack {{ $labels.pack }} has {{ $labels.name }}; see bmsd report"

      - alert: BatteryLow
        expr: bmsd_pack_soc_ratio < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: pack {{ $labels.pack }} is at {{ $value | humanizePercentage }}"

      - alert: BmsdMissingCycles
        expr: increase(bmsd_missed_cycles_total[10m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: the gateway is missing control cycles"

      - alert: CanBusErrors
        expr: increase(bmsd_can_error_frames_total[10m]) > 100 or increase(bmsd_can_unsent_frames_total[10m]) > 100
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.bus }} is losing frames; check its wiring and termination"
