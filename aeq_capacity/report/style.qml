<!DOCTYPE qgis PUBLIC 'http://mrcc.com/qgis.dtd' 'SYSTEM'>
{% macro options(values) %}<Option type="Map">{% for name, value in values.items() %}<Option type="QString" name="{{ name }}" value="{{ value }}"/>{% endfor %}</Option>{% endmacro %}
<qgis version="3.22.0" styleCategories="Symbology|Labeling" labelsEnabled="{{ 1 if label else 0 }}">
  <renderer-v2 type="categorizedSymbol" attr="{{ field }}" symbollevels="1">
    <categories>
      {% for name, colour in styles %}<category symbol="{{ loop.index0 }}" value="{{ name }}" label="{{ name }}" render="true"/>
      {% endfor %}
    </categories>
    <symbols>
      {% for name, colour in styles %}<symbol name="{{ loop.index0 }}" type="{{ 'line' if is_line else 'marker' }}" alpha="1" clip_to_extent="1">
        <layer class="{{ 'SimpleLine' if is_line else 'SimpleMarker' }}" pass="{{ loop.index0 }}" enabled="1" locked="0">
          {% if is_line %}{{ options({"line_color": colour, "line_width": 0.8, "line_width_unit": "MM", "offset_unit": "MM", "capstyle": "flat", "joinstyle": "round", "line_style": "dot" if name in dashed else "solid"}) }}
          {% else %}{{ options({"name": marker, "color": colour, "outline_color": "#ffffff", "outline_width": 0.2, "size": 3, "size_unit": "MM"}) }}{% endif %}
          <data_defined_properties><Option type="Map"><Option type="Map" name="properties">
            {% for property, expression in driven.items() %}<Option type="Map" name="{{ property }}">
              <Option type="bool" name="active" value="true"/><Option type="int" name="type" value="3"/>
              <Option type="QString" name="expression" value="{{ expression }}"/>
            </Option>{% endfor %}
          </Option><Option type="QString" name="type" value="collection"/></Option></data_defined_properties>
        </layer>
      </symbol>
      {% endfor %}
    </symbols>
  </renderer-v2>
  {% if label %}<labeling type="simple"><settings>
    <text-style fieldName="{{ label }}" isExpression="1" fontSize="9" fontWeight="75" textColor="28,36,48,255" textOpacity="1">
      <text-buffer bufferDraw="1" bufferSize="0.8" bufferColor="255,255,255,255" bufferOpacity="1"/>
    </text-style>
    <placement placement="0" dist="2"/>
  </settings></labeling>{% endif %}
</qgis>
