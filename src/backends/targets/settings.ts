import { CHOICES, type Choice, DEFAULTS } from '../../common/api/choices.js';
import type { QuantizationOptions } from '../../common/api/options.js';
import { readDevice } from './devices.js';
import { TARGETS, type Target } from './targets.js';

/** The options that decide what is written, with their defaults filled in. */
export interface Settings {
  target: Target;
  placement: Exclude<Choice<'placement'>, 'naive'>;
  /** Also find ranges for the naive placement's extra pairs. They change nothing else. */
  naive: boolean;
  precision: Choice<'precision'>;
  task?: Choice<'task'>;
  effort: Choice<'effort'>;
  method: Choice<'method'>;
  activations: Choice<'activations'>;
  activationType: Choice<'activationType'>;
  perTensor: boolean;
  accuracyTarget?: AccuracyTarget;
  /** Kenosis chose this precision or accuracy target, because the user's settings gave a broken model. */
  isFallback?: boolean;
  /** The most that the written graphs may take. */
  maxBytes?: number;
  /** The minor version of the oldest ONNX Runtime that must run them. */
  minRuntime?: number;
  /** The names of the rewrites to leave out. */
  skippedRewrites: readonly string[];
}

export interface AccuracyTarget {
  minSqnr?: number;
  minAgreement?: number;
}

export const isCpuTarget = ({ target = DEFAULTS.target }: Pick<QuantizationOptions, 'target'>): boolean =>
  target.startsWith('cpu');

export function resolveSettings(options: QuantizationOptions): Settings {
  const device = options.device === undefined ? undefined : readDevice(options.device);
  const [fusing = DEFAULTS.activationType] = CHOICES.activationType.filter((type) =>
    device?.storageTypes.includes(type),
  );
  const { minSqnr, minAgreement, activationType = fusing } = options;
  const paper = options.placement === 'paper';
  const target = TARGETS[options.target ?? DEFAULTS.target];
  return {
    target: {
      ...target,
      ...(device &&
        isCpuTarget(options) && { costs: device, defaultCosts: target.costs, pairSumsSaturate: device.saturates }),
      // The paper's placement is for the model's own graph, not one shaped for a runtime.
      usesLowerings: target.usesLowerings && !paper,
      hasFusedNormAndGelu: target.hasFusedNormAndGelu && !paper,
      arithmetic: options.precision === 'fp16' ? 'float16' : target.arithmetic,
      // x64 fuses int8 only after turning each Q and its DQ to uint8, which a node between the two prevents.
      opsOnQuantizedValues: activationType === 'uint8' ? target.opsOnQuantizedValues : [],
    },
    placement: paper ? 'paper' : 'fusion-aware',
    naive: options.placement === 'naive',
    precision:
      options.precision ?? ((options.placement ?? DEFAULTS.placement) === 'fusion-aware' ? target.precision : 'int8'),
    task: options.task,
    effort: options.effort ?? DEFAULTS.effort,
    method: options.method ?? DEFAULTS.method,
    activations: options.activations ?? DEFAULTS.activations,
    activationType,
    perTensor: options.perTensor ?? false,
    skippedRewrites: options.skipRewrite ?? [],
    accuracyTarget: minSqnr === undefined && minAgreement === undefined ? undefined : { minSqnr, minAgreement },
  };
}

export const hasFusedNormAndGelu = ({ target }: Pick<Settings, 'target'>): boolean => target.hasFusedNormAndGelu;

export function usesLowerings({ target }: Pick<Settings, 'target'>): boolean {
  return target.usesLowerings;
}

/** For what gives a tensor several readers or works on its codes. With int8, x64 leaves the layers around in float. */
export function usesLoweringsWithUint8(settings: Pick<Settings, 'target' | 'activationType'>): boolean {
  return usesLowerings(settings) && settings.activationType === 'uint8';
}
