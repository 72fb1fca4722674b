/**
 * The empirical constants of mixed-precision allocation. Each can change the written model.
 *
 * A *plan* says which nodes run in int8 and which in float. Its time is predicted by a *cost model* of the target's
 * kernels. Its *error* is the squared error at the model's outputs divided by their squared signal, so 0.01 is an SQNR
 * of 20 dB. To *build* a plan is to quantize the model as the plan says, so that its real error can be measured.
 */

/**
 * How much data the sensitivity analysis uses. It backpropagates from the outputs on a few calibration samples, to
 * measure how much the outputs change with noise in each tensor. See `sensitivity/sensitivity-analysis.ts`.
 */
export const SENSITIVITY_ANALYSIS = {
  /**
   * The fewest samples to analyze. Empirical: a few samples cause most of the error, so fewer samples save time but
   * miss sensitive layers.
   */
  minSamples: 8,
  /** The most samples to analyze. Empirical: more give steadier estimates and take longer. */
  maxSamples: 32,
  /** The number of tokens that are kept with their gradients at each Gemm. Empirical: more give steadier estimates and take longer. */
  sampledTokens: 64,
  /**
   * The sample count is this time, in nanoseconds, divided by the predicted time of one FP32 inference, and clamped to
   * `minSamples`..`maxSamples`. Empirical: a higher limit gives slow models steadier estimates, and takes longer.
   */
  fp32TimeLimitNanoseconds: 4e8,
  /**
   * If one forward pass produces more activation values than this, the samples are cropped until it produces about this
   * many. The backward pass keeps all activations in memory. Empirical: a higher limit sees more of each sample, and
   * takes more memory and time.
   */
  maxUncroppedActivations: 2 ** 26,
  /**
   * The length of a cropped axis is rounded down to a multiple of this many elements. Many networks accept only
   * multiples of their total stride. Empirical: a larger value suits more networks, and crops more coarsely.
   */
  cropMultiple: 64,
};

/**
 * How the sensitivity analysis weights the errors in different output values against each other. A *weight* here is
 * such a factor, and not a layer's parameter. See `sensitivity/output-gradients.ts`.
 */
export const OUTPUT_WEIGHTING = {
  /**
   * The ε in the weight 1 / (p·(1 - p) + ε) that the squared error of a probability p gets. Empirical: a smaller value
   * gives more weight to probabilities near 0 and 1.
   */
  probabilityVarianceEpsilon: 1e-4,
  /**
   * The weight of errors in probabilities relative to errors in other outputs. Empirical: a larger value protects
   * scores at the expense of outputs such as box coordinates.
   */
  probabilityErrorWeight: 1 / 8,
  /**
   * The squared error of an output x that is not a probability is divided by max(Σ(x - mean)², minSignalFraction ·
   * Σx²). Empirical: a smaller value gives more weight to outputs that are almost constant.
   */
  minSignalFraction: 1e-4,
};

/** The formulas that predict the rounding error of each activation and weight. See `estimates/rounding-noise.ts`. */
export const ROUNDING_NOISE = {
  /**
   * The output error that a layer's weights cause when rounded with GPTQ, as a fraction of the error when rounded to
   * nearest. Empirical: a higher value keeps more layers in float.
   */
  gptqResidualFraction: 0.5,
  /**
   * Replaces `gptqResidualFraction` for a layer whose input is a sequence of tokens. The tokens' variance lies mostly
   * along a few directions, which GPTQ exploits. Empirical: a higher value keeps more transformer layers in float.
   */
  gptqResidualFractionOnTokens: 0.03,
  /**
   * The error of static quantization in a layer over tokens, as a multiple of its predicted rounding noise. The activations
   * have heavy tails, so a range that is fixed in advance either clips some tokens or is much wider than the analyzed
   * samples need. Empirical: a higher value gives more layers dynamic quantization, which is slower.
   */
  staticErrorFactorOnTokens: 6,
  /**
   * The assumed ratio of a channel's largest magnitude to its standard deviation. Only ranges are measured, so
   * variances are estimated with this ratio. Empirical: a higher value predicts less error, and so puts more layers in
   * int8.
   */
  absMaxInStandardDeviations: 4,
};

/** Corrections to the cost model's kernel times. See `estimates/node-costs.ts`. */
export const NODE_TIMES = {
  /**
   * The number of float32 values that fit in a CPU core's cache. The cost model's times hold for node outputs up to
   * this size, and larger ones get a penalty. Empirical: a lower value makes float look slower on large tensors, and so
   * favours int8.
   */
  maxFloatsInCache: 2 ** 19,
  /**
   * The penalty of a float output that exceeds `maxFloatsInCache` is this factor times the time to copy the excess
   * values. Empirical: a higher value favours int8.
   */
  cacheMissCopyTimeFactor: 2,
  /**
   * The time of a float Add is divided by this if the runtime fuses it into the Conv before it. Empirical: a higher
   * value favours float.
   */
  fusedAddSpeedup: 2,
  /**
   * The time of an int8 ConvTranspose kernel is that of the float kernel divided by this. Empirical: a higher value
   * favours int8.
   */
  integerConvTransposeSpeedup: 2,
};

/**
 * The sweep that finds the Pareto front of time against error. See `min-cut/pareto-front.ts`. For each exponent e, it
 * finds the plan with the least time + λ · error, where λ = 2^e · (fastest plan's time) / min(1, fastest
 * plan's error).
 */
export const PARETO_SWEEP = {
  /**
   * The first exponent. At -9, a plan may be 0.1% slower if that cuts the error in half. Empirical: a lower exponent makes
   * the sweep longer, and only adds plans that are almost as fast as the fastest.
   */
  firstExponent: -9,
  /** The last exponent. Empirical: a higher exponent finds plans that are more accurate but almost all in float. */
  lastExponent: 16,
  /** The distance between exponents. Empirical: a smaller step finds more plans and solves more minimum cuts. */
  exponentStep: 0.5,
};

/**
 * How one plan is selected from the Pareto front. See `selection/select-plan.ts`. The selection minimizes
 * loss = ln(time) + rootErrorWeight · √error + errorWeight · error, so being 1% slower adds about 0.01 to the loss.
 *
 * A *refinement* step then compares the winner with slightly slower, more accurate plans, and picks the one with the
 * least ln(time) - lossPerDecibel · SQNR.
 */
export const PLAN_SELECTION = {
  /**
   * The speed-up over FP32 that the fastest plan must be predicted to have, or the model stays in float. Empirical: the
   * default cost model can overestimate by this factor, so a lower value quantizes more models and risks slowing some
   * down.
   */
  minReliableSpeedup: 1.15,
  /**
   * Replaces `minReliableSpeedup` if the cost model was tuned on the target device, and so is more accurate. Empirical:
   * a lower value quantizes more models and risks slowing some down.
   */
  minReliableSpeedupWhenTuned: 1.07,
  /**
   * The speed-up over FP32 that any selected int8 plan must keep. Empirical: a lower value admits slower, more accurate
   * plans.
   */
  minSpeedup: 1.04,
  /**
   * The loss per unit of √error. The fraction of predictions that change grows about as √error. Empirical: a higher
   * value gives up more speed for accuracy. Together with `errorWeight`, an SQNR of 20 dB adds as much loss as being
   * 18% slower, and 30 dB as much as being 5% slower.
   */
  rootErrorWeight: 1.5,
  /**
   * The loss per unit of error. Empirical: a higher value rejects more of the plans that are fast but badly inaccurate.
   */
  errorWeight: 2,
  /**
   * The error of a graph counts this many times if the model has several. All of its error reaches the next graph, but its
   * time is only part of the model's. Empirical: a higher value gives up more speed for accuracy.
   */
  partErrorFactor: 2,
  /**
   * The loss that one more dB of SQNR removes in the refinement step. At 0.01, each dB justifies a 1% slowdown.
   * Empirical: a higher value gives up more speed for SQNR.
   */
  lossPerDecibel: 0.01,
  /**
   * The refinement step counts any higher SQNR as this many dB. Empirical: a higher value gives up speed for ever
   * smaller errors.
   */
  maxUsefulSqnrDb: 45,
  /**
   * The refinement step considers only plans that take at most this many times as long as the winner. Empirical:
   * predictions of very small errors are the least reliable, so a higher value spends time on accuracy that may not
   * appear.
   */
  maxRefinementSlowdown: 1.05,
  /**
   * The refinement step for a graph whose layers may use dynamic quantization. Such a model is often an encoder whose
   * embeddings are ranked against each other, so small errors change its results. Empirical: higher values give up more
   * speed for SQNR.
   */
  transformers: {
    /** These values apply if such layers take more than this share of the FP32 model's time. */
    minTimeShare: 0.5,
    /** The SQNR below which `lossPerMissingDecibel` applies. */
    goalSqnrDb: 27,
    /** Added to `lossPerDecibel` for each dB below the goal. */
    lossPerMissingDecibel: 0.035,
    /** Replaces `maxRefinementSlowdown`. */
    maxRefinementSlowdown: 1.15,
  },
};

/**
 * Building the selected plan, measuring its error on samples, and selecting again if that error is higher than
 * predicted. See `selection/validate-plan.ts`.
 */
export const PLAN_VALIDATION_DEFAULTS = {
  /**
   * The fewest validation samples. Empirical: fewer save time, but may hide an error of several times the predicted
   * one.
   */
  minSamples: 12,
  /** The most validation samples. Empirical: more measure the error more precisely and take longer. */
  maxSamples: 32,
  /**
   * The sample count is this time, in nanoseconds, divided by the predicted time of one FP32 inference, and clamped to
   * `minSamples`..`maxSamples`. Empirical: a higher limit validates slow models more precisely and takes longer.
   */
  fp32TimeLimitNanoseconds: 7.5e8,
  /**
   * The most plans that are built. Empirical: each build repeats calibration and rounding, and may find a better plan.
   */
  maxBuilds: 3,
  /**
   * The least predicted drop in loss that justifies another build. The loss is that of `PLAN_SELECTION`, in which 0.02
   * equals a 2% speed-up. Empirical: a lower value spends more builds on smaller improvements.
   */
  minLossImprovement: 0.02,
};

/** The search for the fastest plan that meets an accuracy target. See `selection/accuracy-target-search.ts`. */
export const ACCURACY_TARGET_SEARCH = {
  /**
   * The number of builds after which the search stops. If none met the target, it also builds the most accurate plan.
   * Empirical: each build repeats calibration and rounding, and may find a faster plan.
   */
  maxBuilds: 6,
  /**
   * After n builds have all missed the target, the next one aims at the allowed error divided by this factor to the
   * power n. The margin covers clipping error, which is not predicted. Empirical: a larger factor needs fewer builds
   * and may end on a slower plan.
   */
  errorSafetyFactor: 1.1,
};

/** Which of the layers that stay in float store their weights as int8. See `selection/apply-plan.ts`. */
export const FLOAT_LAYER_WEIGHTS = {
  /**
   * The total error that the int8 weights of float layers may add, as a fraction of the plan's error. The other float
   * layers keep float weights. Empirical: a higher value trades accuracy for size.
   */
  maxErrorFraction: 0.028,
  /**
   * The total error that those weights may add in any case, even if `maxErrorFraction` allows less. Empirical: a higher
   * value trades accuracy for size.
   */
  minErrorAllowance: 5.7e-5,
  /**
   * In a text-to-speech model, the layers that predict phoneme durations keep float16 weights, up to this fraction of
   * all the model's weights. The rest are stored as int8. Empirical: a higher value trades size for exact timing. This
   * value keeps the file under 35% of FP32's size.
   */
  maxDurationWeightFraction: 0.3,
};
