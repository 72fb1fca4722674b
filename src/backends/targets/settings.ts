/**
 * Resolves the user's options into `Settings`: complete values, with the target's name replaced by its capabilities.
 *
 * A *placement* is a rule for where the Q/DQ pairs go. `fusion-aware` suits the target's kernels. `paper` follows the
 * paper "Fusion-Aware QDQ Placement" literally, on the model's own graph. `naive` also puts a pair between each Conv
 * and its activation, as a baseline.
 *
 * A *device file* (`--device`) describes one machine, as measured by the `tune` command: the costs of its kernels, and
 * whether their int16 sums can saturate.
 */

import { CHOICES, type Choice, DEFAULTS } from '../../common/api/choices.js';
import type { AccuracyOptions, QuantizationOptions, RecordedOptions } from '../../common/api/options.js';
import { type Device, readDevice } from './devices.js';
import { TARGETS, type Target } from './targets.js';

/**
 * The options that determine the written model, with their defaults filled in. Most fields match the flag of the same
 * name.
 */
export interface Settings {
  /** The value of `--target`. */
  targetName: Choice<'target'>;
  target: Target;
  placement: Exclude<Choice<'placement'>, 'naive'>;
  /**
   * Whether to add the naive placement's extra Q/DQ pairs on top of `placement`. They get calibration ranges too, but
   * affect no other decision.
   */
  naive: boolean;
  precision: Choice<'precision'>;
  task?: Choice<'task'>;
  effort: Choice<'effort'>;
  /** The calibration method, such as min/max or entropy. */
  method: Choice<'method'>;
  /** Whether activations are quantized symmetrically or asymmetrically. */
  activations: Choice<'activations'>;
  /** The integer type in which activations are stored. */
  activationType: Choice<'activationType'>;
  /** Whether weights get one scale per tensor, and not per-channel scales. */
  perTensor: boolean;
  /** Whether the user set a flag that only static quantization has. */
  hasStaticOptions: boolean;
  /** Whether the user passed `--precision int8`, which quantizes even the layers that no calibrated range suits. */
  forcesInt8: boolean;
  /** Whether the user chose the trade-off themselves, with a precision, a Q/DQ placement or an accuracy target. */
  isTradeOffExplicit: boolean;
  /** The most samples to calibrate on, if the user set a limit. */
  sampleLimit?: number;
  /** The element type of the written model's image input, if the user chose one. */
  inputType?: Choice<'inputType'>;
  accuracyTarget?: AccuracyTarget;
  /** Whether accuracy is measured by the user's own function, and not on labels. */
  hasCustomMetric: boolean;
  /** Whether samples are kept out of calibration to check an accuracy target, or were when the replayed plan was made. */
  holdsOutSamples: boolean;
  /**
   * Whether Kenosis chose this precision or accuracy target itself, because the user's settings gave an unusable model.
   */
  isFallback?: boolean;
  /** The size limit of the written graphs, in bytes. */
  maxBytes?: number;
  /** The minor version of the oldest ONNX Runtime that must run the model: 21 for 1.21. */
  minRuntime?: number;
  /** Whether per-token outputs may be zero at padded positions, so that the padding need not be computed. */
  skipPadding?: boolean;
  /** The user's options as the model's record stores them. */
  recordedOptions?: RecordedOptions;
  /** The names of the graph rewrites to leave out. */
  skippedRewrites: readonly string[];
}

/** The minimum accuracy that the quantized model must keep, relative to the FP32 model. */
export interface AccuracyTarget {
  /** The signal-to-quantization-noise ratio of the outputs, in dB. */
  minSqnr?: number;
  /** The percentage of predictions that must agree with FP32, by the task's metric. */
  minAgreement?: number;
  /** The most top-1 accuracy, mAP or value of the user's metric that may be lost. */
  maxAccuracyDrop?: number;
}

/** Returns whether the options set any accuracy target. */
export const hasAccuracyTarget = ({ minSqnr, minAgreement, maxAccuracyDrop }: AccuracyTarget): boolean =>
  (minSqnr ?? minAgreement ?? maxAccuracyDrop) !== undefined;

/** Returns whether the target is ONNX Runtime's native CPU provider. */
export const isCpuTarget = ({ target = DEFAULTS.target }: Pick<QuantizationOptions, 'target'>): boolean =>
  target.startsWith('cpu');

/** Returns the capabilities of the chosen target, adjusted for the device file and the other options. */
function resolveTarget(
  options: QuantizationOptions,
  device: Device | undefined,
  activationType: Choice<'activationType'>,
): Target {
  const target = TARGETS[options.target ?? DEFAULTS.target];
  // `defaultCosts` keeps the built-in cost model, which the device file's measurements replace.
  const measured =
    device && isCpuTarget(options)
      ? {
          costs: device,
          defaultCosts: target.costs,
          hasSaturatingInt16Accumulation: device.saturates,
          fusesSignedActivations: device.storageTypes.includes('int8'),
        }
      : undefined;
  // The paper's placement applies to the model's own graph, and not to one that was rewritten for a runtime.
  const followsPaper = options.placement === 'paper';
  return {
    ...target,
    ...measured,
    allowsInt8KernelRewrites: target.allowsInt8KernelRewrites && !followsPaper,
    hasFusedNormAndGelu: target.hasFusedNormAndGelu && !followsPaper,
    floatType: options.precision === 'fp16' ? 'float16' : target.floatType,
    // `opsOnQuantizedValues` are the operators that are written between a Q and its DQ.
    opsOnQuantizedValues:
      activationType === 'uint8' || measured?.fusesSignedActivations ? target.opsOnQuantizedValues : [],
  };
}

/**
 * Fills in the defaults of the user's options.
 *
 * @throws KenosisError If `--device` does not name a valid device file.
 */
export function resolveSettings(options: QuantizationOptions & AccuracyOptions): Settings {
  const device = options.device === undefined ? undefined : readDevice(options.device);
  // A device file lists the activation types for which that machine fuses Convs into integer kernels, the fastest first.
  const deviceActivationType = device?.storageTypes.find((type) => CHOICES.activationType.includes(type));
  const {
    minSqnr,
    minAgreement,
    maxAccuracyDrop,
    activationType = deviceActivationType ?? DEFAULTS.activationType,
  } = options;
  const target = resolveTarget(options, device, activationType);
  const isFusionAware = (options.placement ?? DEFAULTS.placement) === 'fusion-aware';
  const accuracyTarget = hasAccuracyTarget(options) ? { minSqnr, minAgreement, maxAccuracyDrop } : undefined;
  return {
    targetName: options.target ?? DEFAULTS.target,
    target,
    placement: options.placement === 'paper' ? 'paper' : 'fusion-aware',
    naive: options.placement === 'naive',
    precision: options.precision ?? (isFusionAware ? target.defaultPrecision : 'int8'),
    task: options.task,
    effort: options.effort ?? DEFAULTS.effort,
    method: options.method ?? DEFAULTS.method,
    activations: options.activations ?? DEFAULTS.activations,
    activationType,
    perTensor: options.perTensor ?? false,
    skippedRewrites: options.skipRewrite ?? [],
    hasStaticOptions: [
      options.method,
      options.placement,
      options.activationType,
      options.activations,
      options.perTensor,
    ].some(Boolean),
    forcesInt8: options.precision === 'int8',
    isTradeOffExplicit: (options.precision ?? 'auto') !== 'auto' || !isFusionAware || accuracyTarget !== undefined,
    sampleLimit: options.samples,
    accuracyTarget,
    hasCustomMetric: options.metric !== undefined,
    holdsOutSamples: accuracyTarget !== undefined,
  };
}

/** Returns whether the target is an NPU, which needs fixed shapes and a Q/DQ pair on every tensor. */
export const isNpuTarget = ({ target }: Pick<Settings, 'target'>): boolean => target.qdqCoverage === 'all';

/** Returns whether normalizations and Gelu should each be one node, because the target has a kernel for them. */
export const hasFusedNormAndGelu = ({ target }: Pick<Settings, 'target'>): boolean => target.hasFusedNormAndGelu;

/** Returns whether the graph may be rewritten into the operators that ONNX Runtime has fast int8 kernels for. */
export function allowsInt8KernelRewrites({ target }: Pick<Settings, 'target'>): boolean {
  return target.allowsInt8KernelRewrites;
}

/**
 * Returns whether the int8-kernel rewrites may run that give a quantized tensor several readers, or operate directly on
 * quantized values. They need an activation type with which the neighbouring layers still fuse.
 */
export function allowsQuantizedValueRewrites(settings: Pick<Settings, 'target' | 'activationType'>): boolean {
  return (
    allowsInt8KernelRewrites(settings) &&
    (settings.activationType === 'uint8' || settings.target.fusesSignedActivations)
  );
}
