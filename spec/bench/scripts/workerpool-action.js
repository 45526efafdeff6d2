import workerpool from 'workerpool';

workerpool.worker({ add5: (x) => x + 5 });
