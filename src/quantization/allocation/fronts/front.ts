/**
 * The result of allocation for some parts of a model: the *candidates*, or configurations of their layers, that are worth
 * building. These lie on a Pareto front of error against time or size. A candidate is data, and nothing is built here.
 */

import type { LayerConfig, TradeOff } from '../../../common/api/plan.js';
import type { Dataset } from '../../../data/dataset.js';
import type { FloatReason } from '../../../ir/graph/precision.js';
import type { PreparedPart } from '../../prepare/prepared-model.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';
import type { ParetoFront } from '../selection/select-plan.js';

/** One point of a front. */
export interface Candidate {
  /** The configuration of each layer of the front's parts, by name. */
  layers: ReadonlyMap<string, LayerConfig>;
  tradeOff: TradeOff;
  /** The predicted squared error at the outputs, divided by the squared signal. */
  error: number;
  /** Why each layer that could run in int8 does not. This is only reported, and does not affect the model. */
  floatReasons?: ReadonlyMap<string, FloatReason>;
  /** The minimum cut that the candidate came from, if it did. */
  solution?: PrecisionPlan;
}

/** The weights that a front can *promote*: store in more bits than the least, for the sake of accuracy. */
export interface Promotions {
  /** Returns the bytes that a candidate spends on promoted weights. */
  countBytes(candidate: Candidate): number;
  /** Returns the most accurate variant of a candidate that spends at most `bytes` on them. */
  reallocate(candidate: Candidate, bytes: number): Candidate;
}

/** The solutions of a minimum-cut problem, whose predicted errors are checked on samples before one is kept. */
export interface CutSolutions extends ParetoFront {
  validationSet: Dataset;
  toCandidate(solution: PrecisionPlan): Candidate;
}

/** The candidates for one or more parts. */
export interface Front {
  parts: readonly PreparedPart[];
  /** The candidate that is used without an accuracy target or a size limit. */
  defaultCandidate: Candidate;
  /** Lists the candidates for an accuracy target: the default one first, and then the others by falling error. */
  listCandidates(): Candidate[];
  /** Lists the candidates that are noticeably faster than the default one, and less accurate, by falling error. */
  listFasterCandidates?(): Candidate[];
  /**
   * A phrase for the last candidate, which ends the message for a missed accuracy target, as in "cannot reach 60 dB even in
   * 8 bits". Absent if the candidates end where they stop being faster than FP32.
   */
  mostAccurateDescription?: string;
  promotions?: Promotions;
  cut?: CutSolutions;
}
