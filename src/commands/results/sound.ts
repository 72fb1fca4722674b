import { judgingOf } from '../../measure/answers/kinds.js';
import { asExample } from '../../measure/fidelity/examples.js';
import type { Use } from '../../measure/use/use.js';
import type { Run } from '../../prepare/run.js';
import type { Samples } from '../../prepare/samples.js';
import { withSession } from '../../runtime/session.js';

/** How much sound the model takes or gives on the sample that is timed. */
export async function secondsOfSound(
  { fitted, feed, sources }: Samples,
  { answers }: Use,
  { file }: Run,
): Promise<number | undefined> {
  const heard = sources[0].preparation.sound && fitted.secondsOf(await fitted.first());
  const spoken = answers.find(({ kind }) => kind === 'speech');
  if (heard || !spoken) return heard;
  const outputs = await withSession(file.graph, {}, (session) => session.run(feed));
  const { sound } = judgingOf(spoken).show?.(asExample(outputs)) ?? {};
  return sound?.isRateKnown ? sound.wave.length / sound.rate : undefined;
}
