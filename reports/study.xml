<?xml version="1.0" encoding="UTF-8"?>
<testsuites>
<testsuite name="{{ workload }}" tests="{{ study.points.len() + study.unrun.min(1) }}" failures="{{ study.with_verdict(Conclusion::Violated) }}" errors="{{ study.with_verdict(Conclusion::Unknown) + study.unrun.min(1) }}">
{% for point in study.points -%}
<testcase classname="{{ workload }}" name="{{ self::printable(study.label(point).as_str()) }}">
{%- match point.results.summary.verdict %}
{%- when Conclusion::Violated %}<failure message="{{ point.complaint() }}"/>
{%- when Conclusion::Unknown %}<error message="{{ point.complaint() }}"/>
{%- when Conclusion::Holds %}
{%- endmatch %}</testcase>
{% endfor -%}
{% if study.unrun > 0 -%}
<testcase classname="{{ workload }}" name="the whole grid"><error message="Points not run: {{ study.unrun }}"/></testcase>
{% endif -%}
</testsuite>
</testsuites>
