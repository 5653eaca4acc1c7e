# Prometheus reads this file as it is. The chart makes a PrometheusRule of it.
groups:
  - name: cachebpf
    rules:
      - alert: CachebpfAgentDown
        expr: cachebpf_agent_up == 0 and on (instance) cachebpf_attachments > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent on {{ $labels.instance }} is down, so the kernel's own policy stands in."
          runbook_url: https://github.com/cachebpf/cachebpf/blob/main/docs/alerts.md#cachebpfagentdown
      - alert: CachebpfMetricsDown
        expr: up{job="cachebpf"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No metrics come from {{ $labels.instance }}, so no other alert can fire for it."
          runbook_url: https://github.com/cachebpf/cachebpf/blob/main/docs/alerts.md#cachebpfmetricsdown
      - alert: CachebpfSelfTestFailed
        expr: cachebpf_agent_self_test{result="failed"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "cachebpf does not fit the kernel of {{ $labels.instance }}."
          runbook_url: https://github.com/cachebpf/cachebpf/blob/main/docs/alerts.md#cachebpfselftestfailed
      - alert: CachebpfMemoryBudgetLow
        # Tables stop growing short of the budget, which keeps a part for new attachments.
        expr: cachebpf_memory_used_bytes / (cachebpf_memory_budget_bytes - clamp_max(cachebpf_memory_budget_bytes / 4, 16777216)) > 0.9
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "The policies on {{ $labels.instance }} take {{ $value | humanizePercentage }} of their memory budget."
          runbook_url: https://github.com/cachebpf/cachebpf/blob/main/docs/alerts.md#cachebpfmemorybudgetlow
      - alert: CachebpfPolicyLosing
        expr: cachebpf_losing == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.policy }} makes {{ or $labels.name $labels.id }} on {{ $labels.instance }} read more than the kernel's own policy would."
          runbook_url: https://github.com/cachebpf/cachebpf/blob/main/docs/alerts.md#cachebpfpolicylosing
      - alert: CachebpfPolicyIneffective
        expr: cachebpf_attachment_state{state="ineffective"} == 1
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.policy }} cannot act for {{ or $labels.name $labels.id }} on {{ $labels.instance }}."
          runbook_url: https://github.com/cachebpf/cachebpf/blob/main/docs/alerts.md#cachebpfpolicyineffective
      - alert: CachebpfPolicyEjected
        expr: cachebpf_attachment_state{state="ejected"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.policy }} misbehaved for {{ or $labels.name $labels.id }} on {{ $labels.instance }}, and was stopped."
          runbook_url: https://github.com/cachebpf/cachebpf/blob/main/docs/alerts.md#cachebpfpolicyejected
      # With the agent down, CachebpfAgentDown speaks for all of a node.
      - alert: CachebpfPolicySuspended
        expr: cachebpf_attachment_state{state="suspended"} == 1 unless on (instance) cachebpf_agent_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The agent cannot work for {{ or $labels.name $labels.id }} on {{ $labels.instance }}."
          runbook_url: https://github.com/cachebpf/cachebpf/blob/main/docs/alerts.md#cachebpfpolicysuspended
