
run:
  capacity_assignment:
    format_version: 1
    matrix:           # the demand: a matrix of this project
    limits:           # a links field, or a CSV or xlsx file in the project's folder
    signals:          # a CSV or xlsx file of signal timings
    name:             # of the saved results; if empty, each run gets a new one
    time_field:       # if empty, free_flow_time or travel_time
    capacity_field: capacity
    vdf: bpr
    vdf_parameters:   # such as {alpha: 0.15, beta: 4.0}; each is a number or a field
    gap:              # if empty, the project's own rgap
    overflow: raise   # or exceed, with max_delay; or unserved, with max_cost
    # For several classes, leave matrix empty and list them:
    # classes:
    #   - {name: car, matrix: demand, matrix_cores: [car], mode: c}
    #   - {name: truck, matrix: demand, matrix_cores: [truck], mode: t, pce: 2.5}
