// Package earlier stands for a user's earlier work with a server, in which that has proved what it
// can. Request counts and times are for a mount that comes after.
package earlier

// Work is a shell script that does a little of everything in the present folder, and leaves
// nothing behind.
const Work = `mkdir earlier; cd earlier
for i in $(seq 16); do echo "file $i" > f$i; done
echo again > f1; mv f1 f2; mv f3 f4; mv f5 g; chmod 600 g; mv g h; mv h f8
head -c 300000 /dev/zero > large; cp large f6; cp large f7; cp large copy
mkdir d; mv f8 d; mv d e; cd ..; rm -r earlier`
