description: One child run for each region, two at a time, on workers labelled gpu=true.
labels: {team: data}
steps:
  - id: train
    action: dag.run
    with:
      dag: train-one
      params: {region: "${ITEM}"}
    parallel:
      items: [eu, us, apac]
      max_concurrent: 2
    worker_selector: {gpu: "true"}
    output: RESULTS
  - id: summarize
    depends: train
    run: echo "Trained ${RESULTS.summary.succeeded} of ${RESULTS.summary.total} models"
---
name: train-one
params: [{name: region, required: true}]
steps:
  - id: fit
    run: for epoch in 1 2 3; do echo "${params.region} epoch $epoch"; sleep 0.2; done
