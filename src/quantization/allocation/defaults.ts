/**
 * The empirical constants of mixed-precision allocation. Each can change the written model.
 *
 * A *plan* says which nodes run in int8 and which in float. A *relative error* is the squared error at the model's
 * outputs divided by their squared signal, so 0.01 is an SQNR of 20 dB.
 */

/** How much data the sensitivity analysis uses. See `sensitivity/sensitivity-analysis.ts`. */
export const SENSITIVITY_ANALYSIS = {
  /** The fewest samples. Empirical: errors are heavy-tailed, so fewer samples save time but miss sensitive layers. */
  minSamples: 8,
  /** The most samples. Empirical: more give steadier estimates and take longer. */
  maxSamples: 32,
  /**
   * The predicted FP32 inference time over all samples, in nanoseconds, that sets their number between those limits.
   * Empirical: a slow model gets fewer samples, and its larger tensors average out more noise on each.
   */
  fp32TimeLimitNanoseconds: 8e8,
  /**
   * The most activation values in one forward pass, above which the samples are cropped. The backward pass keeps all
   * activations in memory. Empirical: a higher limit sees more of each sample, and takes more memory and time.
   */
  maxUncroppedActivations: 2 ** 26,
  /**
   * The multiple, in elements, to which a cropped axis is rounded. Many networks accept only multiples of their total
   * stride. Empirical: a larger value suits more networks, and crops more coarsely.
   */
  cropMultiple: 64,
};

/** How errors in different output values are weighted against each other. See `sensitivity/output-gradients.ts`. */
export const OUTPUT_WEIGHTING = {
  /**
   * Added to a probability's variance p·(1 - p), by which its squared error is divided. Empirical: a smaller value
   * gives more weight to probabilities near 0 and 1.
   */
  probabilityVarianceEpsilon: 1e-4,
  /**
   * The weight of errors in probabilities relative to errors in other outputs. Empirical: a larger value protects
   * scores at the expense of outputs such as box coordinates.
   */
  probabilityErrorWeight: 1 / 8,
  /**
   * The least signal that an output is credited with, as a fraction of its sum of squares. Empirical: a smaller value
   * gives more weight to outputs that are almost constant.
   */
  minSignalFraction: 1e-4,
};

/** The model that predicts quantization noise. See `estimates/rounding-noise.ts`. */
export const ROUNDING_NOISE = {
  /**
   * The fraction of round-to-nearest's weight error that remains after GPTQ. Empirical: a higher value keeps more
   * layers in float.
   */
  gptqResidualFraction: 0.5,
  /**
   * That fraction for a layer that reads a sequence of tokens. Their variance lies mostly along a few directions, which
   * GPTQ exploits. Empirical: a higher value keeps more transformer layers in float.
   */
  gptqResidualFractionOnTokens: 0.03,
  /**
   * A channel's typical peak, in standard deviations, from which its variance is estimated. Empirical: a higher value
   * predicts less error, and so puts more layers in int8.
   */
  absMaxInStandardDeviations: 4,
};

/** Corrections to the cost model's kernel times. See `estimates/node-costs.ts`. */
export const NODE_TIMES = {
  /**
   * The float32 values of one output that fit in a core's cache. The cost model is fitted on tensors that do.
   * Empirical: a lower value makes float look slower on large tensors, and so favours int8.
   */
  maxFloatsInCache: 2 ** 19,
  /** The extra time of each value beyond that, in copies of it. Empirical: a higher value favours int8. */
  cacheMissCopyTimeFactor: 2,
  /** How many times as fast a float Add is when it is fused into a Conv. Empirical: a higher value favours float. */
  fusedAddSpeedup: 2,
  /** How many times as fast a native int8 ConvTranspose is as a float one. Empirical: a higher value favours int8. */
  integerConvTransposeSpeedup: 2,
};

/**
 * The sweep of error weights that traces the Pareto front. See `min-cut/pareto-front.ts`. At exponent e, removing all
 * of the fastest plan's error is worth 2^e times that plan's time.
 */
export const PARETO_SWEEP = {
  /**
   * The first exponent, at which halving the error is worth 0.1% of the time. Empirical: a lower one finds few more
   * plans.
   */
  firstExponent: -9,
  /** The last exponent. Empirical: a higher one finds plans that are more accurate but almost all in float. */
  lastExponent: 16,
  /** The distance between exponents. Empirical: a smaller one finds more plans and solves more minimum cuts. */
  exponentStep: 0.5,
};

/**
 * How one plan is selected from the Pareto front. See `selection/select-plan.ts`. The selection minimizes
 * loss = ln(time) + rootErrorWeight · √error + errorWeight · error, so a loss of 0.01 equals 1% of the time.
 */
export const PLAN_SELECTION = {
  /**
   * The speed-up over FP32 that the fastest plan must be predicted to have, or the model stays in float. Empirical: the
   * default cost model can overestimate by this factor, so a lower value quantizes more models and risks slowing some
   * down.
   */
  minReliableSpeedup: 1.15,
  /**
   * That speed-up when the cost model was tuned on the target device, and so is more accurate. Empirical, with the same
   * trade.
   */
  minReliableSpeedupWhenTuned: 1.07,
  /**
   * The speed-up over FP32 that any selected int8 plan must keep. Empirical: a lower value admits slower, more accurate
   * plans.
   */
  minSpeedup: 1.04,
  /**
   * The loss per unit of √error. The fraction of predictions that change grows about as √error. Empirical: a higher
   * value gives up more speed for accuracy. With both weights, a 20 dB error is worth 18% of the time, and a 30 dB
   * error 5%.
   */
  rootErrorWeight: 1.5,
  /**
   * The loss per unit of error. Empirical: a higher value rejects more of the plans that are fast but badly inaccurate.
   */
  errorWeight: 2,
  /**
   * The loss that one dB of SQNR is worth in the final refinement. Empirical: a higher value gives up more speed for
   * SQNR.
   */
  lossPerDecibel: 0.01,
  /**
   * The SQNR, in dB, above which more is worth nothing. Empirical: a higher value gives up speed for ever smaller
   * errors.
   */
  maxUsefulSqnrDb: 45,
  /**
   * The most that the final refinement may slow the model down, as a ratio of times. Empirical: predictions of very
   * small errors are the least reliable, so a higher value spends time on accuracy that may not appear.
   */
  maxRefinementSlowdown: 1.05,
};

/** Checking the selected plan on real samples. See `selection/validate-plan.ts`. */
export const PLAN_VALIDATION = {
  /**
   * The fewest validation samples. Empirical: fewer save time, but may hide an error of several times the predicted
   * one.
   */
  minSamples: 12,
  /** The most validation samples. Empirical: more measure the error more precisely and take longer. */
  maxSamples: 32,
  /**
   * The predicted FP32 inference time over all samples, in nanoseconds, that sets their number between those limits.
   * Empirical: a higher limit validates slow models more precisely and takes longer.
   */
  fp32TimeLimitNanoseconds: 1.5e9,
  /**
   * The most plans that are built. Empirical: each build repeats calibration and rounding, and may find a better plan.
   */
  maxBuilds: 3,
  /**
   * The least predicted drop in loss that justifies another build. 0.02 equals 2% of the inference time. Empirical: a
   * lower value spends more builds on smaller improvements.
   */
  minLossImprovement: 0.02,
};

/** The search for the fastest plan that meets an accuracy target. See `selection/accuracy-target-search.ts`. */
export const ACCURACY_TARGET_SEARCH = {
  /**
   * The most plans that the interpolation search builds. Empirical: each build repeats calibration and rounding, and
   * may find a faster plan.
   */
  maxBuilds: 6,
  /**
   * The factor by which each further build aims below the allowed error until one meets it, because clipping error is
   * not predicted. Empirical: a larger factor needs fewer builds and may end on a slower plan.
   */
  errorSafetyFactor: 1.1,
};

/** Which of the layers that stay in float store their weights as int8. See `selection/apply-plan.ts`. */
export const FLOAT_LAYER_WEIGHTS = {
  /**
   * The error that those weights may add, as a fraction of the plan's error. Empirical: a higher value trades accuracy
   * for size.
   */
  maxErrorFraction: 0.028,
  /**
   * The relative error that they may add even if the plan has almost none. Empirical: a higher value trades accuracy
   * for size.
   */
  minErrorAllowance: 5.7e-5,
  /**
   * The fraction of a text-to-speech model's weights that may stay in float16 because they predict phoneme durations.
   * Empirical: a higher value trades size for exact timing. This one keeps the file under 35% of FP32's size.
   */
  maxDurationWeightFraction: 0.3,
};
