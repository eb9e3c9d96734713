<?xml version="1.0" encoding="UTF-8"?>
<testsuites>
  <testsuite name="suite" tests="{{ cases.len() + unrun.min(1) }}" failures="{{ self::unmet(cases) }}" errors="{{ unrun.min(1) }}">
  {%- for case in cases %}
    <testcase classname="{{ self::printable(case.file) }}" name="{{ self::printable(case.id) }} {{ self::printable(case.name) }}">
    {%- if !case.met %}
      <failure message="expected: {{ self::printable(case.expected) }}">{% for shortfall in case.shortfalls %}{{ self::printable(shortfall) }}
{% endfor %}</failure>
    {% endif -%}
    </testcase>
  {%- endfor %}
  {%- if unrun > 0 %}
    <testcase classname="suite" name="every case ran"><error message="cases not run: {{ unrun }}"/></testcase>
  {%- endif %}
  </testsuite>
</testsuites>
