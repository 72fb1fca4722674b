/** Chooses how accuracy is measured, from the options and the samples. */

import { DEFAULTS } from '../../common/api/choices.js';
import type { AccuracyOptions, DataSource } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { dataSourcePaths, findDatasetFile } from '../../data/data-source.js';
import { loadClassNames } from '../../data/labels/class-names.js';
import type { AccuracyMeasurement } from '../../evaluation/accuracy/accuracy.js';
import { CUSTOM_METRIC_REMEDY } from '../../evaluation/accuracy/accuracy.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { AccuracyContext, AccuracyMetric } from './accuracy-metric.js';
import { createCustomMetric } from './custom-metric.js';
import { createClassFolderMetric, createMapMetric, createTop1Metric, holdsBoxes } from './labelled-metrics.js';

/** Returns the path of the labels that the user gave: `--labels`, or a `data.yaml` of samples. */
const findLabelPath = ({ labels }: AccuracyOptions, source: DataSource | undefined): string | undefined =>
  labels ?? findDatasetFile(source);

/**
 * Returns the most evaluation samples to use by default. A limit on labelled accuracy, and mAP, take every file, so that
 * the figure is that of the whole data set.
 */
export function getEvaluationLimit(options: AccuracyOptions, source: DataSource | undefined): number {
  const labelPath = findLabelPath(options, source);
  const needsAll = options.maxAccuracyDrop !== undefined || (labelPath !== undefined && holdsBoxes(labelPath));
  return needsAll && !options.metric && source && dataSourcePaths(source) ? Infinity : DEFAULTS.evalSamples;
}

function selectMetric(context: AccuracyContext): Promise<AccuracyMetric> | AccuracyMetric | undefined {
  const { model, protocol, options, samples, job } = context;
  if (options.metric && options.labels)
    throw new KenosisError('invalid-option', '--labels and `metric` are two measures of accuracy. Give one of them.');
  if (options.metric) return createCustomMetric(options.metric, context);
  // A protocol with its own comparison, such as text generation, predicts neither classes nor boxes.
  if (!samples || protocol.createMetricSink) return undefined;

  const { source, data } = samples;
  const classNames = loadClassNames(model.main, options.classes, job);
  const labelPath = findLabelPath(options, source);
  if (labelPath)
    return holdsBoxes(labelPath)
      ? createMapMetric(labelPath, data, classNames, context)
      : createTop1Metric(labelPath, data, classNames, job);
  const paths = dataSourcePaths(source);
  return paths && createClassFolderMetric(paths, data, classNames, job);
}

/**
 * Creates the measure of accuracy: the user's `metric`, or else labels. It measures each list of graphs only once.
 * Under `--max-accuracy-drop` it always gives a figure that the limit can be checked on, or throws.
 *
 * @returns Undefined if there is nothing to measure accuracy with.
 * @throws KenosisError If the labels or the metric cannot be used, or a limit has neither.
 */
export async function createAccuracyMetric(context: AccuracyContext): Promise<AccuracyMetric | undefined> {
  const { options, job } = context;
  const hasLimit = options.maxAccuracyDrop !== undefined;
  const createNoLabelsError = (): KenosisError =>
    new KenosisError(
      'invalid-option',
      `--max-accuracy-drop needs labelled samples of a classifier or a detector. Pass --labels or a data.yaml, or ${CUSTOM_METRIC_REMEDY}.`,
    );
  const metric = await selectMetric(context);
  if (!metric && hasLimit) throw createNoLabelsError();
  if (!metric) return undefined;

  const measurements = new WeakMap<readonly Graph[], AccuracyMeasurement | undefined>();
  return {
    matchImage: metric.matchImage,
    async measure(candidate) {
      if (measurements.has(candidate.graphs)) return measurements.get(candidate.graphs);
      const measurement = await metric.measure(candidate);
      if (!measurement && hasLimit) throw createNoLabelsError();
      if (measurement?.labelProblem) {
        // With labels that FP32 gets wrong, any model would pass.
        if (hasLimit) throw new KenosisError('invalid-data', measurement.labelProblem);
        job.warn(measurement.labelProblem);
      }
      measurements.set(candidate.graphs, measurement);
      return measurement;
    },
  };
}
