/** The interface through which commands measure accuracy, whether from labels or by the user's own metric. */

import type { Choice } from '../../common/api/choices.js';
import type { AccuracyOptions, DataOptions, DataSource } from '../../common/api/options.js';
import type { Job } from '../../common/job.js';
import type { OpenedData } from '../../data/open.js';
import type { AccuracyMeasurement } from '../../evaluation/accuracy/accuracy.js';
import type { DetectionMatcher, MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Protocol } from '../protocols/protocol.js';
import type { Model } from '../read-folder.js';

/** A quantized model whose accuracy is wanted. */
export interface AccuracyCandidate {
  graphs: readonly Graph[];
  /** The execution provider to run it on. The default is the CPU. */
  provider?: Choice<'provider'>;
  /** Compares it with FP32 on all evaluation samples. Only a metric that uses labels calls this. */
  compare(): Promise<MetricAccumulator>;
}

/** A way of measuring accuracy. */
export interface AccuracyMetric {
  /** For mAP: the function that each comparison must call on a detector's boxes. */
  matchImage?: DetectionMatcher;
  /** Measures FP32 and a candidate. Returns undefined if labels were only looked for, and none fit the model. */
  measure(candidate: AccuracyCandidate): Promise<AccuracyMeasurement | undefined>;
}

/** What a metric is created from. */
export interface AccuracyContext {
  /** The FP32 model. */
  model: Model;
  protocol: Protocol;
  options: AccuracyOptions & DataOptions;
  /** The evaluation samples, as the user gave them and as they were opened. Absent if there are none. */
  samples?: { source: DataSource; data: OpenedData };
  job: Job;
}
