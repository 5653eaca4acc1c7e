# For promtool. Each case lists all alerts that fire, so one too many fails it as well.
rule_files: [../helm/cachebpf/files/alerts.yaml]
tests:
  - name: a stopped agent is one alert, and none on an idle node or for a restart
    interval: 1m
    input_series:
      - {series: 'cachebpf_agent_up{instance="busy"}', values: 0x20}
      - {series: 'cachebpf_attachments{instance="busy"}', values: 1x20}
      - {series: 'cachebpf_attachment_state{instance="busy", state="suspended"}', values: 1x20}
      - {series: 'cachebpf_agent_up{instance="idle"}', values: 0x20}
      - {series: 'cachebpf_attachments{instance="idle"}', values: 0x20}
      - {series: 'cachebpf_agent_up{instance="restarted"}', values: 0 0 0 1x17}
      - {series: 'cachebpf_attachments{instance="restarted"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CachebpfAgentDown", instance="busy"}', value: 1}
  - name: a policy has to keep losing
    interval: 1m
    input_series:
      - {series: 'cachebpf_losing{instance="a", name="shop/db-0/db", policy="mru"}', values: 1x20}
      - {series: 'cachebpf_losing{instance="b"}', values: 1x9 0x10}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="CachebpfPolicyLosing", instance="a"}', value: 1}
    alert_rule_test:
      - alertname: CachebpfPolicyLosing
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, name: shop/db-0/db, policy: mru}
            exp_annotations:
              summary: mru makes shop/db-0/db on a read more than the kernel's own policy would.
              runbook_url: https://github.com/cachebpf/cachebpf/blob/main/docs/alerts.md#cachebpfpolicylosing
  - name: states
    interval: 1m
    input_series:
      - {series: 'cachebpf_attachment_state{instance="a", state="ejected"}', values: 1x40}
      - {series: 'cachebpf_attachment_state{instance="b", state="suspended"}', values: 1x40}
      - {series: 'cachebpf_agent_up{instance="b"}', values: 1x40}
      - {series: 'cachebpf_attachment_state{instance="c", state="ineffective"}', values: 1x40}
      - {series: 'cachebpf_attachment_state{instance="d", state="active"}', values: 1x40}
      - {series: 'cachebpf_attachment_state{instance="d", state="ejected"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="CachebpfPolicyEjected", instance="a"}', value: 1}
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 31m
        exp_samples:
          - {labels: '{alertname="CachebpfPolicyEjected", instance="a"}', value: 1}
          - {labels: '{alertname="CachebpfPolicySuspended", instance="b"}', value: 1}
          - {labels: '{alertname="CachebpfPolicyIneffective", instance="c"}', value: 1}
  - name: nodes
    interval: 1m
    input_series:
      - {series: 'up{job="cachebpf", instance="a"}', values: 0x40}
      - {series: 'up{job="other", instance="b"}', values: 0x40}
      - {series: 'cachebpf_agent_self_test{instance="c", result="failed"}', values: 1x40}
      - {series: 'cachebpf_agent_self_test{instance="d", result="not_run"}', values: 1x40}
      - {series: 'cachebpf_memory_used_bytes{instance="e"}', values: 70x40}
      - {series: 'cachebpf_memory_budget_bytes{instance="e"}', values: 100x40}
      - {series: 'cachebpf_memory_used_bytes{instance="f"}', values: 850000000x40}
      - {series: 'cachebpf_memory_budget_bytes{instance="f"}', values: 1000000000x40}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 31m
        exp_samples:
          - {labels: '{alertname="CachebpfMetricsDown", instance="a"}', value: 1}
          - {labels: '{alertname="CachebpfSelfTestFailed", instance="c"}', value: 1}
          - {labels: '{alertname="CachebpfMemoryBudgetLow", instance="e"}', value: 1}
