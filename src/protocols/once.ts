import { surveyUses } from '../blocks/importance.js';
import { CALLED_ONCE } from '../measure/fidelity/baseline.js';
import type { Protocol } from './protocol.js';

/** Enough samples to work out what the outputs mean. */
const FOR_MEANING = 8;

/** One graph, which each sample calls once. */
export const ONCE: Protocol = {
  ...CALLED_ONCE,
  exerciser:
    ([{ runner }]) =>
    ({ feed }) =>
      runner.run(feed),
  timedSample: (data) => data.first(),
  phases: async ([{ runner }], { feed }) => [{ name: 'call', call: () => runner.run(feed), weight: 1 }],
  async sensitivities({ graphs: [graph], data, baseline, job }) {
    const use = await baseline.use(data.take(FOR_MEANING));
    return (await surveyUses(graph, { data, nanoseconds: Infinity, use, baseline, job })).uses;
  },
};
