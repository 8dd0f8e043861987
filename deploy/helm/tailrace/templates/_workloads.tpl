{{/* The workloads that the config calls for, as a JSON list of {name, role, args, groups, env, secrets, usesEntra, settings}. */}}
{{- define "tailrace.workloads" -}}
{{- $config := required "Give the config: --set-file config=tailrace.yaml" .Values.config | fromYaml -}}
{{- with $config.Error }}{{ fail (printf "The config is not valid YAML in UTF-8: %s" .) }}{{ end -}}
{{- if not (and $config.kafka $config.schemaRegistry $config.pipelines) -}}
{{- fail "The config needs kafka, schemaRegistry and pipelines. The image has no local stack." -}}
{{- end -}}
{{- /* What an x- key holds counts only where an alias has brought it in. */ -}}
{{- range keys $config }}{{ if hasPrefix "x-" . }}{{ $_ := unset $config . }}{{ end }}{{ end -}}
{{- $prefix := dig "prefix" "tailrace" ($config.topics | default dict) | toString -}}

{{- /* The parts of the config that every service reads. */ -}}
{{- $shared := list (omit $config "pipelines" "console") -}}
{{- $sources := list -}}
{{- $compactorGroups := list -}}
{{- $sinks := list -}}
{{- $unclaimed := deepCopy .Values.sinks -}}
{{- range $p, $pipeline := $config.pipelines -}}
  {{- $shared = concat $shared (list (omit $pipeline "source" "sinks") $pipeline.source.type) -}}
  {{- $sources = append $sources $pipeline.source -}}
  {{- $compactorGroups = append $compactorGroups (printf "%s.%s.compactor" $prefix $p) -}}
  {{- range $s, $sink := $pipeline.sinks -}}
    {{- $id := printf "%s.%s" $p $s -}}
    {{- $shared = concat $shared (list $sink.type $sink.parked ($sink.throttle | default dict).rowsPerSecond) -}}
    {{- $sinks = append $sinks (dict "id" (printf "sink-%s" $id) "role" "sink" "args" (list "--pipeline" $p "--sink" $s)
      "reads" $sink "groups" (list (printf "%s.%s" $prefix $id)) "own" (get $.Values.sinks $id)) -}}
    {{- $_ := unset $unclaimed $id -}}
  {{- end -}}
{{- end -}}
{{- with keys $unclaimed }}{{ fail (printf "sinks.%s names no PIPELINE.SINK of the config." (first .)) }}{{ end -}}

{{- $all := concat (list
  (dict "id" "source" "role" "source" "reads" $sources "own" .Values.source)
  (dict "id" "compactor" "role" "compactor" "groups" $compactorGroups "own" .Values.compactor)) $sinks -}}
{{- $console := $config.console | default dict -}}
{{- if and $console.token (ne (toString $console.enabled) "false") -}}
  {{- $all = append $all (dict "id" "console" "role" "console" "reads" $config "own" .Values.console) -}}
{{- end -}}

{{- /* The compactor signs in to nothing but Kafka and the registry. */ -}}
{{- $clusterUsesEntra := regexMatch "\"type\":\"(workloadIdentity|default)\"" (toJson (list $config.kafka $config.schemaRegistry)) -}}
{{- $workloads := list -}}
{{- range $all -}}
  {{- $settings := mergeOverwrite (deepCopy $.Values.defaults) (deepCopy (.own | default dict)) -}}
  {{- $env := include "tailrace.env" (list $ (list $shared .reads)) | fromJsonArray -}}
  {{- $workloads = append $workloads (dict "name" (include "tailrace.workloadName" (list $ .id)) "role" .role
    "args" (.args | default list) "groups" (ternary .groups nil $settings.autoscaling.enabled)
    "env" (concat $env $settings.env) "settings" $settings
    "secrets" (include "tailrace.secrets" (list $shared .reads) | fromJsonArray)
    "usesEntra" (or (ne .role "compactor") $clusterUsesEntra)) -}}
{{- end -}}
{{- toJson $workloads -}}
{{- end -}}

{{/* The variables that some parts of the config use, from (list ROOT PARTS), as a container's env in JSON. */}}
{{- define "tailrace.env" -}}
{{- $variables := (first .).Values.variables -}}
{{- $text := toJson (last .) | replace "$${" "" -}}
{{- $env := list -}}
{{- range regexFindAll "\\$\\{\\w+" $text -1 | uniq | sortAlpha -}}
  {{- $name := trimPrefix "${" . -}}
  {{- $from := get $variables $name -}}
  {{- if not $from -}}
    {{- if contains (printf "${%s}" $name) $text -}}
      {{- fail (printf "The config uses ${%s}. Say where it comes from under variables.%s." $name $name) -}}
    {{- end -}}
  {{- else if hasKey $from "value" -}}
    {{- $env = append $env (dict "name" $name "value" $from.value) -}}
  {{- else -}}
    {{- $env = append $env (dict "name" $name "valueFrom" $from) -}}
  {{- end -}}
{{- end -}}
{{- toJson $env -}}
{{- end -}}

{{/* The Secrets that some parts of the config name as ${file:/var/run/tailrace/SECRET/KEY}, as a JSON list. */}}
{{- define "tailrace.secrets" -}}
{{- $names := list -}}
{{- range regexFindAll "\\$\\{file: */var/run/tailrace/[a-z0-9.-]+/" (toJson . | replace "$${" "") -1 -}}
  {{- $names = append $names (base .) -}}
{{- end -}}
{{- $names | uniq | sortAlpha | toJson -}}
{{- end -}}
