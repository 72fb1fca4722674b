/** Implements `--plan` and `--save-plan` at the level of options: what a plan file stores of them, and how it restores them. */

import { readDevice } from '../backends/targets/devices.js';
import { OPTION_RULES, omitUnset } from '../common/api/check-options.js';
import { PLAN_OPTIONS } from '../common/api/choices.js';
import type { Plan, QuantizeOptions, RecordedOptions } from '../common/api/options.js';
import { hashArchitecture } from '../quantization/plan/model-layers.js';
import { getLayerConfig } from '../quantization/plan/model-plan.js';
import { loadPlan, PLAN_FORMAT } from '../quantization/plan/plan-file.js';
import type { RunContext } from '../quantization/prepare/run-context.js';
import type { QuantizedModel } from './search/trial.js';

/** The options that decide only where and how a model is stored, and not what it computes. */
const STORAGE_OPTIONS = ['overwrite', 'externalData'];

/** Returns the options to store in a model, in a fixed order, so that the same settings give the same bytes. */
export function toRecordedOptions({ device, ...options }: QuantizeOptions, plan?: Plan): RecordedOptions {
  const isRecorded = ([name]: [string, unknown]): boolean => {
    const rule = OPTION_RULES[name];
    return rule?.schema !== undefined && !rule.holdsPaths && !STORAGE_OPTIONS.includes(name);
  };
  const recorded = {
    ...(plan?.madeWith ?? plan?.options),
    ...Object.fromEntries(Object.entries(omitUnset(options)).filter(isRecorded)),
    ...(device && { device: readDevice(device).cpu }),
  };
  return Object.fromEntries(Object.entries(recorded).sort(([a], [b]) => (a < b ? -1 : 1)));
}

/**
 * Returns the options with those of the `--plan` file as their defaults, and that plan.
 *
 * @throws KenosisError `invalid-option` if the plan cannot be read or is not valid.
 */
export function applyPlanOptions(options: QuantizeOptions): {
  options: QuantizeOptions;
  plan?: Plan;
} {
  if (options.plan === undefined) return { options };
  const plan = loadPlan(options.plan);
  const merged = { ...plan.options, ...omitUnset(options) };
  // What a plan says about its graphs holds only for the target and the precision that it was made for.
  const keepsGraphs = merged.target === plan.options?.target && merged.precision === plan.options?.precision;
  return {
    options: merged,
    plan: keepsGraphs ? plan : { ...plan, graphs: undefined, floatType: undefined },
  };
}

/**
 * Returns the plan from which a quantized model can be built again.
 *
 * @param options The user's options.
 * @param run The run that produced the model. Its settings differ from those options if it is a fallback.
 */
export function toPlanFile(
  { plan, builds }: QuantizedModel,
  options: QuantizeOptions,
  { parts, settings }: RunContext,
): Plan {
  const layers = [...new Set(parts.flatMap((part) => part.layers))];
  const storedOptions = Object.fromEntries(
    PLAN_OPTIONS.flatMap((name) => (options[name] === undefined ? [] : [[name, options[name]]])),
  );
  const fallbackOptions = settings.isFallback && {
    effort: settings.effort,
    ...(settings.precision === 'weights' && { precision: settings.precision }),
  };
  return {
    kenosisPlan: PLAN_FORMAT,
    architecture: hashArchitecture(layers),
    options: { ...storedOptions, ...fallbackOptions },
    madeWith: settings.recordedOptions,
    floatType: settings.target.floatType,
    holdsOutSamples: settings.holdsOutSamples,
    graphs: builds.map(({ prepared }, index) => ({
      schemes: prepared.schemes.map(({ name }) => name),
      tradeOff: plan.tradeOffs[index],
    })),
    layers: Object.fromEntries(layers.map(({ name }) => [name, getLayerConfig(plan, [name])])),
  };
}
