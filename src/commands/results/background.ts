import type { DataOptions } from '../../api/options.js';
import { classNames } from '../../data/labels/class-names.js';
import type { Quantization } from '../../formats/pairs/quantization.js';
import { layerShares } from '../../precision/choice/explain.js';
import { uniformPlan } from '../../precision/cut/frontier.js';
import { outlookOf } from '../../precision/outlook.js';
import type { Run } from '../../prepare/run.js';
import type { Comparing } from '../../report/exhibits.js';

/** What a report tells of a run beyond its result. The layers are surveyed now, if the run had no need to. */
export async function backgroundOf(
  { chosen, simple, samples }: Quantization,
  options: DataOptions,
  { file, baseline, settings, job }: Run,
): Promise<Omit<Comparing, 'data' | 'tally'>> {
  const outlook = chosen?.outlook.surveyed.size
    ? chosen.outlook
    : await outlookOf(simple, samples.fitted, { baseline, settings: { ...settings, effort: 'default' }, job });
  const plan = chosen?.plan ?? uniformPlan(outlook.problem, settings.precision !== 'weights');
  return {
    source: samples.sources[samples.sources.length - 1],
    classes: classNames(file, options.classes, job),
    shares: layerShares(outlook, plan),
    chosenByShares: outlook === chosen?.outlook,
  };
}
